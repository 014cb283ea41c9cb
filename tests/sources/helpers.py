"""Small recipes and files for the tests of the import."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from twopass.sources.importer import build_panel

RECIPES = Path(__file__).parents[2] / "experiments" / "recipes"
MONTHS = pd.period_range("1963-01", "1970-12", freq="M")
RF = 0.002


def real_data() -> Path:
    folder = os.environ.get("TWOPASS_DATA")
    if not folder or not (Path(folder) / "french").is_dir():
        pytest.skip("TWOPASS_DATA names no folder of real data")
    return Path(folder)


def write(path: Path, text: str) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8", newline="")
    return path


def french_factors(names=("Mkt-RF", "RF"), months=MONTHS) -> str:
    """Each factor is the month's number in percent, and RF is 0.2%."""

    def row(stamp, value):
        return ",".join([stamp, *(f"{100 * RF if n == 'RF' else value:8.2f}" for n in names)])

    header = ",".join(["", *names])
    lines = ["This file was made up, for a test.", "", header]
    lines += [row(month.strftime("%Y%m"), month.month) for month in months]
    lines += ["", " Annual Factors: January-December ", header, row("  1964", 12), "", "Copyright"]
    return "\r\n".join(lines)


def goyal_welch(seed=0) -> pd.DataFrame:
    names = ["Index", "D12", "tbl", "AAA", "BAA", "lty", "ntis", "infl", "svar"]
    values = np.random.default_rng(seed).uniform(0.01, 0.09, (len(MONTHS), len(names))).round(6)
    frame = pd.DataFrame(values, columns=names)
    frame.insert(0, "yyyymm", MONTHS.strftime("%Y%m"))
    return frame.assign(Index=(frame["Index"] * 1e5).round(2))


def write_common_files(folder: Path) -> None:
    """The factors and instruments, where the shipped recipes look for them."""
    five = french_factors(("Mkt-RF", "SMB", "HML", "RMW", "CMA", "RF"))
    write(folder / "french/F-F_Research_Data_5_Factors_2x3.csv", five)
    write(folder / "french/F-F_Momentum_Factor.csv", french_factors(["Mom"]))
    write(folder / "goyal_welch/PredictorData2024.csv", goyal_welch().to_csv(index=False))


def build(folder: Path, recipe: str):
    """The panel of a recipe's text, in memory."""
    return build_panel(write(folder / "recipe.toml", recipe)).compute(scheduler="synchronous")


TABLE = 'kind = "table"\nfile = "t.csv"\nasset = "id"\nunits = "decimal"\nlag = 1\n'
RETURNS = 'formula = "t.ret"\nexcess = true'


def recipe(folder: Path, source=TABLE, top="", returns=RETURNS, scale="none") -> str:
    """A recipe around the source `t`, with French's factors beside it."""
    if not (folder / "ff.csv").exists():
        write(folder / "ff.csv", french_factors())
    ranks = "" if "ranks" in top else f'ranks.scale = "{scale}"'
    return (
        f'factors = ["ff.Mkt-RF"]\nrisk_free = "ff.RF"\n{ranks}\n{top}\n[returns]\n{returns}\n'
        f'[sources.ff]\nkind = "french"\nfile = "ff.csv"\n[sources.t]\n{source}'
    )


def build_table(folder: Path, text: str, source=TABLE, top="", returns=RETURNS):
    write(folder / "t.csv", text)
    return build(folder, recipe(folder, source, top, returns))


def at(panel, name: str, asset: str, month: str) -> float:
    """A variable's or a characteristic's value."""
    array = panel[name] if name in panel else panel["characteristics"].sel(characteristic=name)
    return array.sel(asset=asset, time=pd.Timestamp(month)).item()


def assert_same_panel(one, other) -> None:
    assert set(one.variables) == set(other.variables)
    for name in one.coords:
        assert list(one[name].values) == list(other[name].values)
    for name in one.data_vars:
        np.testing.assert_allclose(one[name], other[name], rtol=1e-9, atol=1e-12, err_msg=name)
