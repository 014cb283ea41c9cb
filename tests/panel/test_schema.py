import numpy as np
import pandas as pd
import pytest

import twopass
from tests.helpers import SPLIT
from twopass.panel.schema import complete_months, conform


def with_value(panel, name, index, value):
    panel[name].values[index] = value
    return panel


FAULTS = {
    "lacks the variable 'returns'": lambda p: p.drop_vars("returns"),
    "Did you mean 'market_cap'": lambda p: p.rename(market_cap="marketcap"),
    "must have the dimensions": lambda p: p.assign(returns=p["returns"].isel(asset=0, drop=True)),
    "month 1990-02 is repeated": lambda p: p.isel(time=[0, 1, *range(1, 180)]),
    "1990-02 is followed by 1990-04": lambda p: p.drop_isel(time=2),
    "must be consecutive": lambda p: p.isel(time=slice(None, None, -1)),
    "must hold dates": lambda p: p.assign_coords(time=range(180)),
    "asset 'a01' is repeated": lambda p: p.isel(asset=[0, 1, 0]),
    "has no labels": lambda p: p.drop_vars("asset"),
    "factor 'f2' is missing or infinite in 1990-06": lambda p: with_value(
        p, "factors", (5, 1), np.nan
    ),
    "factor 'f1' is missing in 2004-12": lambda p: with_value(p, "factors", (-1, 0), np.nan),
    "instrument 'z1' is missing": lambda p: with_value(p, "instruments", (-1, 0), np.nan),
    "infinite for asset 'a03' in 1990-02": lambda p: with_value(p, "returns", (1, 2), np.inf),
    "returns look like percent": lambda p: p.assign(returns=100 * p["returns"]),
    "'f1' looks like percent": lambda p: p.assign(factors=100 * p["factors"]),
    "cost looks like percent or basis points": lambda p: p.assign(cost=0 * p["market_cap"] + 10),
    "cost is negative, -0.01, for asset": lambda p: p.assign(cost=0 * p["market_cap"] - 0.01),
    "daily_volume is negative": lambda p: p.assign(daily_volume=-p["market_cap"]),
    "holds no returns": lambda p: with_value(p, "returns", ..., np.nan),
    "eligible must be boolean": lambda p: p.assign(eligible=p["eligible"] * 1.0),
    "is an xarray.Dataset": lambda p: p["returns"].to_pandas(),
}


@pytest.mark.parametrize("message", FAULTS)
@pytest.mark.parametrize("entry", ["save", "fit", "backtest"])
def test_every_entry_names_the_fault(panel, tmp_path, message, entry):
    broken = FAULTS[message](panel)
    with pytest.raises(twopass.DataError, match=message):
        if entry == "save":
            twopass.save_panel(broken, tmp_path / "p.zarr")
        elif entry == "fit":
            twopass.fit(broken, "time-invariant")
        else:
            twopass.backtest(broken, "time-invariant", twopass.Split(**SPLIT), out=tmp_path / "run")
    assert not [path for path in tmp_path.rglob("*") if path.name not in ("run", ".lock")]


def test_month_ends_numbers_and_other_orders_are_normalised(panel):
    other = panel.transpose("asset", ...).assign_coords(
        time=panel.indexes["time"] + pd.offsets.MonthEnd(), asset=np.arange(30)
    )
    assert conform(other).equals(panel.assign_coords(asset=[str(i) for i in range(30)]))


def test_the_simulator_is_seeded_unbalanced_and_true_to_its_parameters():
    panel, truth = twopass.simulate_panel(n_assets=400, seed=3)
    assert panel.identical(twopass.simulate_panel(n_assets=400, seed=3)[0])
    assert not panel.equals(twopass.simulate_panel(n_assets=400, seed=4)[0])
    assert np.unique(panel["returns"].count("time")).size > 100
    quiet, truth = twopass.simulate_panel(noise=0.0)
    terms = np.column_stack([np.ones(360), quiet["instruments"]])
    loadings = np.einsum("ts,iks->tik", terms, truth["B"])
    loadings += np.einsum("tim,ikm->tik", quiet["characteristics"], truth["G"])
    surprise = np.einsum("tik,tk->ti", loadings, quiet["factors"] - terms @ truth["F"].values.T)
    assert abs(quiet["returns"] - truth["expected_returns"] - surprise).max() < 1e-14


def test_without_factors_a_last_row_without_returns_awaits_its_forecast(panel, tmp_path):
    bare = panel[["returns"]].copy(deep=True)
    bare["returns"].values[-1] = np.nan
    twopass.save_panel(bare, tmp_path / "awaits", chunk_size=8)
    assert complete_months(twopass.open_panel(tmp_path / "awaits")) == complete_months(bare) == 179
    text = twopass.describe_panel(tmp_path / "awaits")
    assert "Factors:          none" in text and "To forecast:      2004-12" in text
    bare["returns"].values[-1, 0] = 0.01
    twopass.save_panel(bare, tmp_path / "whole", chunk_size=8)
    assert complete_months(twopass.open_panel(tmp_path / "whole")) == 180


@pytest.mark.parametrize(
    ("given", "labels", "codes"),
    [
        (np.array(["Oil", None, "Banks"], object), ["Banks", "Oil"], [1, np.nan, 0]),
        (np.array(["Oil", "", "Oil"]), ["Oil"], [0, np.nan, 0]),
        (np.array([100.0, np.nan, 20.0]), ["20", "100"], [1, np.nan, 0]),
        (
            pd.Categorical(["big", "small", None], ["small", "big"]),
            ["small", "big"],
            [1, 0, np.nan],
        ),
    ],
)
def test_a_category_by_asset_becomes_codes_and_is_stored(panel, tmp_path, given, labels, codes):
    small = panel.isel(asset=slice(3)).assign(category=("asset", given))
    twopass.save_panel(small, tmp_path / "p", chunk_size=2)
    category = twopass.open_panel(tmp_path / "p")["category"]
    assert category.attrs["labels"] == labels and category.dtype == np.float64
    np.testing.assert_array_equal(category, np.tile(codes, (180, 1)))
    assert f"({', '.join(labels)})" in twopass.describe_panel(tmp_path / "p")


def test_a_code_without_a_label_is_refused(panel, tmp_path):
    codes = np.full((180, 30), 2.0)
    panel["category"] = ("time", "asset"), codes, {"labels": ["Banks", "Oil"]}
    with pytest.raises(twopass.DataError, match="category is 2 for asset 'a01' in 1990-01"):
        twopass.save_panel(panel, tmp_path / "p")
