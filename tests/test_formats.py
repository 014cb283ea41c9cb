"""A store and a run folder of format 1 must open, whole, in every release."""

import json
import shutil

import numpy as np
import pytest

import twopass
from tests.helpers import FIXTURES

FOLDER = FIXTURES / "format-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def test_the_store_opens():
    panel = twopass.open_panel(FOLDER / "panel.zarr")
    assert {name: float(values.sum()) for name, values in panel.items()} == pytest.approx(
        EXPECTED["sums"]
    )
    assert list(panel["asset"].values) == EXPECTED["assets"]
    assert EXPECTED["fingerprint"] in twopass.describe_panel(FOLDER / "panel.zarr")


def test_the_run_opens_and_gives_a_report(tmp_path):
    run = twopass.open_run(shutil.copytree(FOLDER / "run", tmp_path / "run"))
    for name, columns in EXPECTED["columns"].items():
        assert set(columns) <= set(run.tables[name].columns)
    np.testing.assert_allclose(run.metrics["rmspe"], EXPECTED["rmspe"])
    assert float(run.forecasts.sum()) == pytest.approx(EXPECTED["forecasts"])
    np.testing.assert_allclose(run.fit("aogl").Lambda, EXPECTED["Lambda"])
    assert float(run.fit("aogl").coefficients.sum()) == pytest.approx(EXPECTED["coefficients"])
    np.testing.assert_allclose(run.fit("fama-macbeth").arrays["slopes"], EXPECTED["slopes"])
    twopass.write_report(tmp_path / "run")
    assert "fama-macbeth" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
