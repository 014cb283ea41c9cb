"""Misdated returns are noticed, and move only when asked; time zones move no month."""

import numpy as np
import pandas as pd
import pytest

from tests.sources.daily import MARKET, build_prices, save
from tests.sources.helpers import assert_same_panel
from twopass.errors import DataError
from twopass.sources import format_audit, panel_from_frames

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2000-01", periods=60, freq="MS")
FACTORS = pd.DataFrame(RNG.normal(0, 0.04, (60, 2)), MONTHS, ["other", "market"])
RETURNS = pd.DataFrame(FACTORS[["market"]].to_numpy() + RNG.normal(0, 0.03, (60, 8)), MONTHS)


def build(returns, **options):
    return panel_from_frames(returns, FACTORS, units="decimal", excess=True, **options)


@pytest.mark.parametrize(("late", "word"), [(1, "previous"), (-1, "next")])
def test_a_misdated_source_is_named_and_moves_only_when_asked(late, word):
    misdated = RETURNS.shift(late, freq="MS")
    panel = build(misdated)
    assert f"follows the {word} month's market" in format_audit(panel)
    assert f"shift = {-late}" in format_audit(panel)
    assert panel["returns"].sel(time="2002-01")[0, 0] == misdated.loc["2002-01-01", 0]
    moved = build(misdated, shift={"assets": -late})
    assert_same_panel(moved, build(RETURNS))
    own = np.corrcoef(RETURNS.mean(axis=1), FACTORS["market"])[0, 1]
    assert moved.attrs["audit"]["timing"]["own"] == pytest.approx(own)
    assert "Check" not in format_audit(moved)


def test_one_misdated_asset_is_named():
    returns = RETURNS.assign(late=RETURNS[0].shift(1)).rename(columns=str)
    assert "1 (late: the previous)" in format_audit(build(returns))


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York"])
def test_months_are_those_of_the_local_clock(zone):
    local = RETURNS.tz_localize(zone)
    offsets = pd.Index([pd.Timestamp(str(time)).to_pydatetime() for time in local.index], object)
    for index in (local.index, local.index.astype(str), offsets):
        assert_same_panel(build(RETURNS.set_axis(index)), build(RETURNS))
    assert_same_panel(build(local.tz_convert("UTC"), time_zone=zone), build(RETURNS))


def test_first_midnights_that_slipped_into_utc_are_noted():
    panel = build(RETURNS.tz_localize("Europe/Berlin").tz_convert("UTC"))
    assert "Check time_zone" in format_audit(panel)


def test_days_that_slipped_into_utc_need_their_zone(tmp_path):
    save(tmp_path)
    expected = build_prices(tmp_path)
    save(tmp_path, {t: f.tz_localize("Asia/Tokyo").tz_convert("UTC") for t, f in MARKET.items()})
    with pytest.raises(DataError, match="a Sunday in UTC.*sources.p.time_zone"):
        build_prices(tmp_path)
    assert_same_panel(build_prices(tmp_path, keys='time_zone = "Asia/Tokyo"'), expected)
