"""`cost` and `daily_volume` are lagged, and otherwise stay as the files have them."""

import numpy as np
import pandas as pd
import pytest

import twopass
from tests.sources.helpers import at, build_table

MONTHS = pd.period_range("1964-01", periods=8, freq="M")
KEYS = {"cost": "gap / 2", "daily_volume": "money / days"}


def stocks() -> pd.DataFrame:
    """B falls below 5 in April, C leaves after March, and D lacks its gap in February."""
    index = pd.MultiIndex.from_product([list("ABCD"), MONTHS], names=["id", "date"])
    values = np.random.default_rng(0).uniform([-0.1, 6, 0, 1e5], [0.1, 50, 0.02, 1e7], (32, 4))
    frame = pd.DataFrame(values, index, ["ret", "price", "gap", "money"]).assign(days=20)
    frame.loc[("B", MONTHS[3:]), "price"] = 4
    frame.loc[("D", MONTHS[1]), "gap"] = np.nan
    return frame.drop([("C", month) for month in MONTHS[3:]]).reset_index()


def panel_of(frame, **keys):
    return twopass.panel_from_frames(frame, asset="id", units="decimal", excess=True, lag=1, **keys)


def last_month(frame, values, panel) -> np.ndarray:
    wide = frame.assign(value=values).pivot(index="date", columns="id", values="value")
    return wide.reindex(panel.indexes["time"].to_period("M") - 1).to_numpy()


@pytest.mark.parametrize("ranks", [{"fill": "middle"}, {"among": "all"}])
def test_they_are_last_months_values_and_change_nothing_else(ranks):
    frame = stocks()
    keys = {"screens": ["price >= 5"], "columns": {"take": ["*"]}, "ranks": ranks}
    panel = panel_of(frame, **keys, **KEYS)
    np.testing.assert_array_equal(panel["cost"], last_month(frame, frame["gap"] / 2, panel))
    volumes = last_month(frame, frame["money"] / 20, panel)
    np.testing.assert_array_equal(panel["daily_volume"], volumes)
    assert not at(panel, "eligible", "B", "1964-05") and at(panel, "cost", "B", "1964-05") > 0
    assert panel.drop_vars(list(KEYS)).equals(panel_of(frame, **keys))
    assert list(panel["characteristic"].values) == ["price", "gap", "money"]
    # The eligible months with returns: seven each of A and D, and three each of B and C.
    assert panel.attrs["audit"]["trading"]["cost"]["coverage"] == 19 / 20
    assert "95.0%  cost, with a median of 0." in twopass.describe_panel(panel)


def test_a_recipe_and_a_wide_frame_agree(tmp_path):
    frame = stocks()
    top = "\n".join(f'{key} = "{formula}"' for key, formula in KEYS.items())
    from_file = build_table(tmp_path, frame.to_csv(index=False), top=top)
    wide = frame.pivot(index="date", columns="id", values="gap") / 2
    from_frames = panel_of(frame, cost=wide, daily_volume="money / days")
    for name in KEYS:
        np.testing.assert_allclose(from_file[name], from_frames[name], rtol=1e-12)


def test_a_stock_that_left_has_a_cost_to_be_sold_at_whether_or_not_it_comes_back():
    frame = stocks()
    comes_back = pd.concat([frame, frame[frame["id"] == "A"].tail(1).assign(id="C")])
    costs = [
        panel_of(rows, cost="carry(gap, 6)")["cost"].sel(asset="C", time=slice("1964-08")).values
        for rows in (frame, comes_back)
    ]
    np.testing.assert_array_equal(*costs)
    gaps = frame.loc[frame["id"] == "C", "gap"].tolist()
    np.testing.assert_array_equal(costs[0], [np.nan, *gaps, gaps[-1], *[np.nan] * 3])


def test_costs_that_cover_few_months_do_not_shorten_the_panel():
    frame = stocks()
    wide = frame.pivot(index="date", columns="id", values="gap")[3:5]
    assert panel_of(frame, cost=wide).drop_vars("cost").equals(panel_of(frame))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cost": "100 * gap"}, "'gap'.* looks like percent or basis points: its median is"),
        ({"cost": "gap * (price - 5) / 50"}, "negative in 5 asset-months, .* 'B' in 1964-05"),
        ({"daily_volume": "-money"}, "daily_volume, from the column 'money'.* is negative"),
        ({"cost": "lag(gap, 20)"}, "cost has no value for any eligible asset"),
        ({"cost": 0.001}, "cost is a column, a formula or a wide frame, not a number"),
    ],
)
def test_bad_values_are_named(keys, message):
    with pytest.raises((twopass.DataError, twopass.SettingsError), match=message):
        panel_of(stocks(), screens=["price >= 5"], **keys)
