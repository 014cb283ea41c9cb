import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import twopass

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SHIPPED = [
    *("aogl", "alasso", "ogl", "gos", "time-invariant", "hybrid", "historical-mean"),
    *("fama-macbeth", "sklearn", "combination", "hierarchical", "ipca", "rolling-beta"),
    "additive",
]
TUNED = {"use": "tuned", "strategy": "ipca", "grid": {"n_factors": [1, 2]}, "validation": 24}
SPLIT = {"test": ["2003-01", "2004-12"]}


def small_panel(**options):
    """1990-01 to 2004-12."""
    defaults = {"n_assets": 30, "n_months": 180, "n_factors": 2, "seed": 1}
    return twopass.simulate_panel(**defaults | options)[0]


def reference(name):
    folder = FIXTURES / "reference" / name
    common = pd.read_csv(folder / "common.csv", index_col="time")
    rows = pd.read_csv(folder / "assets.csv").set_index(["time", "asset"])
    cube = rows.to_xarray().reindex(time=common.index.to_numpy(dtype=object))
    factors, instruments = common.filter(regex="^f"), common.filter(regex="^z")
    names = [column for column in rows if column != "ret"]
    panel = xr.Dataset(
        {
            "returns": (("time", "asset"), cube["ret"].values),
            "factors": (("time", "factor"), factors.to_numpy()),
            "instruments": (("time", "instrument"), instruments.to_numpy()),
            "characteristics": (
                ("time", "asset", "characteristic"),
                np.stack([cube[column].values for column in names], axis=-1),
            ),
        },
        {
            "time": pd.to_datetime(common.index).to_numpy(),
            "asset": list(cube["asset"].values),
            "factor": list(factors),
            "instrument": list(instruments),
            "characteristic": names,
        },
    )
    return panel, json.loads((folder / "expected.json").read_text())


def regressors(n_factors, p, q):
    return twopass.Regressors(
        factors=tuple(f"f{i + 1}" for i in range(n_factors)),
        instruments=tuple(f"z{i + 1}" for i in range(p)),
        characteristics=tuple(f"c{i + 1}" for i in range(q)),
    )


def slow_design(panel, asset):
    """X and y over the asset's observed months, a column at a time as the method defines them."""
    raw = (
        panel["instruments"].values
        if "instruments" in panel
        else np.zeros((panel.sizes["time"], 0))
    )
    terms = [np.ones(len(raw)), *((raw - raw.mean(axis=0)) / raw.std(axis=0)).T]
    own = list(panel["characteristics"].values[:, asset].T) if "characteristics" in panel else []
    factors = list(panel["factors"].values.T)
    count = len(terms)
    columns = [(1 + (r != c)) * terms[r] * terms[c] for c in range(count) for r in range(c, count)]
    for left, right in ((terms, own), (factors, terms), (factors, own)):
        columns += [a * b for a in left for b in right]
    x, y = np.column_stack(columns), panel["returns"].values[:, asset]
    observed = ~np.isnan(x.sum(axis=1) + y)
    return x[observed], y[observed], observed


def command(*arguments):
    return [sys.executable, "-m", "twopass", *map(str, arguments)]


def cli(*arguments, cwd=None, env=None, **options):
    environment = os.environ | (env or {})
    return subprocess.run(
        command(*arguments), cwd=cwd, env=environment, capture_output=True, text=True, **options
    )


def assert_same_results(run, other):
    np.testing.assert_allclose(
        run.forecasts.compute(scheduler="synchronous"),
        other.forecasts.sel(asset=run.forecasts["asset"]).compute(scheduler="synchronous"),
        rtol=0,
        atol=1e-12,
    )
    for name in ("portfolio", "metrics", "yearly", "sort_returns", "premia"):
        pd.testing.assert_frame_equal(run.tables[name], other.tables[name], rtol=1e-10, atol=1e-12)


def words(text):
    """The text on one line, however it was wrapped."""
    return " ".join(str(text).split())
