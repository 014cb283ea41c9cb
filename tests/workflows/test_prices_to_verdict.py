"""The two printed templates, unedited, lead from a folder of prices to a verdict."""

import subprocess
import sys

import pandas as pd
import pytest

from tests.sources.daily import quotes, save

pytestmark = pytest.mark.slow


def test_a_new_user_needs_only_the_templates(tmp_path):
    def twopass(*arguments):
        command = [sys.executable, "-m", "twopass", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stderr
        return done.stdout

    days = pd.bdate_range("1995-01-01", "2006-12-15")
    save(tmp_path, {f"T{i}": quotes(i, days) for i in range(30)})
    (tmp_path / "recipe.toml").write_text(twopass("import", "--template", "prices"))
    (tmp_path / "campaign.toml").write_text(twopass("run", "--template"))
    # The first return is that of 1995-02, and momentum looks twelve months back.
    assert "1996-02 to 2006-11" in twopass("import", "recipe.toml", "--out", "panel.zarr")
    assert "Verdict" in twopass("run", "campaign.toml", "--out", "run", "--no-report")
    assert pd.read_csv(tmp_path / "run" / "failures.csv").empty
