"""A panel's `cost` and `daily_volume`, from the simulator to a run's folder."""

import numpy as np
import pytest
import xarray as xr

import twopass
from tests.helpers import SPLIT, small_panel

NAMES = ["cost", "daily_volume"]


def test_the_simulator_adds_them_and_changes_nothing_else():
    plain, plain_truth = twopass.simulate_panel(n_months=60)
    panel, truth = twopass.simulate_panel(n_months=60, costs=True)
    assert panel.drop_vars(NAMES).identical(plain) and truth.identical(plain_truth)
    held_or_sold = panel["eligible"] | panel["eligible"].shift(time=1, fill_value=False)
    assert (panel[NAMES].to_dataarray() > 0).all("variable").equals(held_or_sold)
    assert 0.0015 < panel["cost"].median() < 0.0025
    by_size = panel[["market_cap", *NAMES]].to_dataframe().corr("spearman")["market_cap"]
    assert by_size["cost"] < -0.5 and by_size["daily_volume"] > 0.5


def test_they_reach_the_store_the_fingerprint_and_the_run(tmp_path):
    panel = small_panel(costs=True)
    store = tmp_path / "panel.zarr"
    twopass.save_panel(panel, store, chunk_size=8)
    assert twopass.open_panel(store)[NAMES].equals(panel[NAMES])
    assert "market_cap, cost, daily_volume" in twopass.describe_panel(store)
    doubled = [panel.assign({name: 2 * panel[name]}) for name in NAMES]
    assert len({twopass.describe_panel(own) for own in (panel, *doubled)}) == 3

    twopass.backtest(store, "historical-mean", twopass.Split(**SPLIT), out=tmp_path / "run")
    copied = xr.open_zarr(tmp_path / "run" / "forecasts.zarr" / "split-1")
    for name in NAMES:
        np.testing.assert_array_equal(copied[name], panel[name][-24:])


def test_units_are_judged_by_the_median_of_the_whole_panel(tmp_path):
    panel = small_panel(costs=True, balanced=True)
    panel["cost"][:, :14] = 0.2
    twopass.save_panel(panel, tmp_path / "some.zarr", chunk_size=4)
    panel["cost"][:, :16] = 0.2
    with pytest.raises(twopass.DataError, match="cost looks like percent or basis points: 53%"):
        twopass.save_panel(panel, tmp_path / "most.zarr", chunk_size=4)
