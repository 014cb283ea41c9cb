"""The manual's examples run, page by page, in the order in which they stand."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow

BLOCK = re.compile(r"(?P<lead>[^\n]*)\n\n?```(?P<kind>python|toml|sh)\n(?P<code>.*?)```", re.S)
PAGES = [
    path.relative_to(ROOT).with_suffix("").as_posix()
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if path.stem not in ("recipes", "prices", "files")  # tests/sources reads their recipes
    and any(
        "<!-- not run" not in b["lead"] for b in BLOCK.finditer(path.read_text(encoding="utf-8"))
    )
]


def write_downloads(folder):
    """Made-up numbers in the layouts and under the names of the four free files."""
    rng, months = (
        np.random.default_rng(0),
        pd.period_range("1963-01", "2020-12", freq="M").strftime("%Y%m"),
    )

    def block(title, names, values):
        return f"{title}\n" + pd.DataFrame(values, months, names).to_csv(float_format="%.2f")

    factors, names = rng.normal(0.5, 3, (len(months), 6)), [f"P{i}" for i in range(25)]
    returns = factors[:, :3] @ rng.uniform(0, 1, (3, 25)) + rng.normal(0, 2, (len(months), 25))
    files = {
        "F-F_Research_Data_5_Factors_2x3": [
            block(
                "",
                ["Mkt-RF", "SMB", "HML", "RMW", "CMA", "RF"],
                np.c_[factors[:, :5], 0 * returns[:, 0] + 0.3],
            )
        ],
        "F-F_Momentum_Factor": [block("", ["Mom"], factors[:, 5])],
        "25_Portfolios_5x5": [
            block("  Average Value Weighted Returns -- Monthly", names, returns),
            block("  Average Market Cap", names, rng.uniform(10, 900, returns.shape)),
            block(
                "  Value Weight Average of BE/ME Calculated for June of t",
                names,
                rng.uniform(0.2, 3, returns.shape),
            ),
        ],
    }
    for name, blocks in files.items():
        with zipfile.ZipFile(folder / f"{name}_CSV.zip", "w") as archive:
            archive.writestr(f"{name}.csv", "Made up.\n\n" + "\n\n".join(blocks))
    columns = ["Index", "D12", "tbl", "AAA", "BAA", "lty", "ntis", "infl", "svar"]
    predictors = pd.DataFrame(rng.uniform(0.01, 0.05, (len(months), 9)), columns=columns)
    predictors.insert(0, "yyyymm", months.astype(int))
    # Goyal's file ends earlier than French's.
    predictors[:-6].to_excel(folder / "PredictorData2024.xlsx", sheet_name="Monthly", index=False)


@pytest.mark.parametrize("page", PAGES)
def test_examples(page, tmp_path):
    write_downloads(tmp_path)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "MPLBACKEND": "agg"}}
    ran = 0
    for block in BLOCK.finditer((ROOT / f"{page}.md").read_text(encoding="utf-8")):
        if "<!-- not run" in block["lead"]:
            continue
        if file := re.search(r"Save this as `(.+?)`", block["lead"]):
            (tmp_path / file[1]).write_text(block["code"])
            continue
        assert block["kind"] != "toml"
        command = ["sh", "-ec", block["code"]]
        if block["kind"] == "python":
            command = [sys.executable, "-c", f"import twopass\n{block['code']}"]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        ran += 1
    assert ran
