"""The forms that CRSP and Compustat exports take: CIZ, daily files, events and links."""

import numpy as np
import pandas as pd
import pytest

from tests.sources import wrds
from tests.sources.by_hand import ByHand
from tests.sources.helpers import (
    RF,
    assert_same_panel,
    at,
    build,
    build_table,
    recipe,
    write,
)
from twopass.errors import DataError, SettingsError
from twopass.sources.files import delimited


def test_legacy_and_ciz_give_the_same_panel(market, panel, tmp_path):
    wrds.export(market, tmp_path, ciz=True)
    assert_same_panel(wrds.build_shipped(tmp_path), panel)
    with pytest.raises(SettingsError, match="already holds the delisting return"):
        wrds.build_shipped(tmp_path, edits=[('"crsp"\n', '"crsp"\ndelistings = false\n')])


@pytest.mark.parametrize("order", ["by stock", "by date"])
def test_daily_rows_stream_in_any_order(market, panel, tmp_path, monkeypatch, order):
    daily = wrds.daily_file(market, ciz=False)
    daily = pd.concat([daily, daily]).sort_values(
        ["PERMNO", "date"][:: 1 if order == "by stock" else -1]
    )
    wrds.export(market, tmp_path, crsp_daily=daily)
    monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 30_000)
    found = wrds.build_shipped(tmp_path)
    assert_same_panel(found, panel)
    assert found.attrs["audit"]["sources"]["daily"]["dropped"] == {"repeated": len(market.daily)}


def returns_only(folder, layout, keys=""):
    """The returns of a CRSP file, without the cost of the whole recipe."""
    layout.to_csv(folder / "t.csv")
    source = f'kind = "crsp"\nfile = "t.csv"\n{keys}'
    return build(folder, recipe(folder, source, returns='formula = "t.ret"'))


@pytest.mark.parametrize(
    ("flag", "final", "action", "added"),
    [
        ("P", -0.4, "GDR", 0),
        ("N", -0.4, "GDR", 0),
        ("G", -0.4, "GDR", -0.4),
        ("M", None, "GDR", -0.3),
        ("M", None, "MER", 0),
        ("no row", -0.4, "GDR", -0.4),
        ("flagged in April", -0.4, "GDR", np.nan),
    ],
)
def test_ciz_gets_only_the_delisting_returns_that_it_lacks(tmp_path, flag, final, action, added):
    monthly = pd.DataFrame(
        {"permno": [1, 1, 2, 2], "mthcaldt": [196604, 196605] * 2, "mthret": 0.1}
    ).assign(mthdelflg=["N", flag, "N", "N"])
    if len(flag) > 1:
        monthly = monthly.drop(1)
    if flag == "flagged in April":
        monthly.loc[0, "mthdelflg"] = "P"
        monthly.loc[1] = [1, 196603, 0.1, "N"]
    events = {"PERMNO": [1], "DelistingDt": "1966-05-19", "DelRet": final, "DelActionType": action}
    pd.DataFrame(events).to_csv(tmp_path / "d.csv")
    keys = 'delistings = "d.csv"\nmissing_delisting_return = -0.3'
    found = returns_only(tmp_path, monthly, keys)
    expected = (1.1 if len(flag) == 1 else 1) * (1 + added) - 1 - RF
    assert at(found, "returns", "1", "1966-05") == pytest.approx(expected, nan_ok=True)
    assert at(found, "eligible", "1", "1966-06") == (flag == "N")


def test_ciz_delistings_without_their_return_are_counted(market, tmp_path):
    monthly = wrds.ciz_monthly(market).replace({"mthdelflg": {"P": "M"}})
    (note,) = returns_only(tmp_path, monthly).attrs["audit"]["sources"]["t"]["notes"]
    assert "(flag G or M): 1. To add it, set sources.t.delistings." in note
    with pytest.raises(SettingsError, match="missing_delisting_return needs sources.t.delistings"):
        returns_only(tmp_path, monthly, "missing_delisting_return = -0.3")


def test_distributions_stand_in_for_the_cumulative_factors(market, panel, tmp_path):
    events = pd.DataFrame(
        [
            (10001, "1965-03-15", 1, 1),
            (10001, "1965-03-15", 1, 1),
            (10001, "1964-01-10", 0, 0),
            (10002, "", None, None),
            (10003, "1966-05-20", -1, -1),
            (10004, "1961-01-10", 0.5, 0.5),
            (99999, "1964-01-10", 3, 3),
        ],
        columns=["PERMNO", "DisExDt", "DisFacPr", "DisFacShr"],
    )
    monthly = wrds.ciz_monthly(market).drop(columns=["mthcumfacpr", "mthcumfacshr"])
    daily = wrds.daily_file(market, ciz=True).drop(columns=["DlyCumFacPr", "DlyCumFacShr"])
    wrds.export(market, tmp_path, crsp_monthly=monthly, crsp_daily=daily, crsp_distributions=events)
    with pytest.raises(DataError, match="lacks the column MthCumFacShr.*crsp.distributions"):
        wrds.build_shipped(tmp_path)
    found = wrds.build_shipped(tmp_path, edits=[("# distributions", "distributions")])
    assert_same_panel(found, panel)


def test_a_spin_off_adjusts_the_price_and_not_the_shares(tmp_path):
    write(tmp_path / "d.csv", "PERMNO,DisExDt,DisFacPr,DisFacShr\n1,1966-05-31,0.25,0\n")
    text = "PERMNO,yyyymm,MthRet,MthPrc,ShrOut\n1,196604,0,50,7\n1,196605,0,40,7\n"
    source = 'kind = "crsp"\nfile = "t.csv"\ndistributions = "d.csv"'
    top = 'characteristics = {p = "growth(adjusted_price, 1)", s = "growth(adjusted_shares, 1)"}'
    text += "1,196606,0,40,7\n"
    found = build_table(tmp_path, text, source, top, 'formula = "t.ret"')
    assert [at(found, name, "1", "1966-06") for name in "ps"] == pytest.approx([0, 0])


def test_the_sign_of_crsps_own_price_is_noted(tmp_path):
    text = "PERMNO,date,RET,DLRET,PRC\n1,196604,0,,50\n1,196605,0,,-40\n1,196606,0,,40\n"
    source, top = 'kind = "crsp"\nfile = "t.csv"', 'screens = ["prc >= 5"]'
    found = build_table(tmp_path, text, source, top, 'formula = "t.ret"')
    assert "PRC is negative in 1 rows" in found.attrs["audit"]["sources"]["t"]["notes"][0]


def test_overlapping_daily_files_are_refused(market, tmp_path):
    wrds.export(market, tmp_path)
    twice = '["wrds/crsp_daily.csv.gz", "wrds/crsp_daily.csv.gz"]'
    with pytest.raises(DataError, match="twice.*overlap"):
        wrds.build_shipped(tmp_path, edits=[('"wrds/crsp_daily.csv.gz"', twice)])


def test_suv_can_be_fitted_on_six_months(market, stocks, tmp_path):
    wrds.export(market, tmp_path)
    found = wrds.build_shipped(tmp_path, edits=[('"crsp-daily"', '"crsp-daily"\nsuv_months = 6')])
    expected = stocks[0].value("suv", pd.Period("1965-06"), fit_months=6)
    assert at(found, "suv", "10001", "1965-06") == pytest.approx(expected)


def test_delistings_from_their_own_file(market, panel, tmp_path):
    monthly = wrds.legacy_monthly(market).drop(columns=["DLRET", "DLSTCD"])
    events = pd.DataFrame(
        {
            "permno": [10003, 10001, 10008, 99999],
            "dlstdt": ["1966-05-19", "1966-12-30", "1967-01-10", "1965-01-04"],
            "dlstcd": [560, 100, 574, 200],
            "dlret": [wrds.DELISTING_RETURN, None, -0.5, 0.1],
        }
    )
    wrds.export(market, tmp_path, crsp_monthly=monthly, crsp_delistings=events)
    with pytest.raises(DataError, match="lacks DLRET.*sources.crsp.delistings"):
        wrds.build_shipped(tmp_path)
    # The delisting of 1967 lies past the stock file's end, and must not add a month.
    assert_same_panel(wrds.build_shipped(tmp_path, edits=[("# delistings", "delistings")]), panel)

    events.loc[2, ["dlstdt", "dlret"]] = "1966-12-10", None
    events.to_csv(tmp_path / "d.csv")
    monthly = monthly[(monthly["PERMNO"] != 10008) | (monthly["date"] < "196612")]
    keys = 'delistings = "d.csv"\nmissing_delisting_return = -0.3'
    filled = returns_only(tmp_path, monthly, keys)
    assert at(filled, "returns", "10008", "1966-12") == pytest.approx(-0.3 - RF)


def test_links_hold_only_between_their_dates(market, stocks, tmp_path):
    links = market.links.copy()
    links.loc[0, ["LINKDT", "LINKENDDT"]] = "B", "19650615"
    takeover = links.iloc[[0]].assign(gvkey=1005, LINKDT="19650616", LINKENDDT="")
    unusable = links.iloc[[1]].assign(gvkey=1005, LINKTYPE="NR")
    secondary = links.iloc[[1]].assign(gvkey=1006, LINKPRIM="C")
    wrds.export(market, tmp_path, ccm_link=pd.concat([secondary, links, takeover, unusable]))
    found = wrds.build_shipped(tmp_path)
    june, july = pd.Period("1965-06"), pd.Period("1965-07")
    assert at(found, "inv", "10001", "1965-06") == pytest.approx(stocks[0].inv(june))
    assert at(found, "inv", "10001", "1965-07") == pytest.approx(ByHand(market, 10005).inv(july))
    assert at(found, "inv", "10002", "1965-07") == pytest.approx(stocks[1].inv(july))
    wrds.export(market, tmp_path, ccm_link=pd.concat([market.links, takeover]))
    with pytest.raises(DataError, match="PERMNO 10001 two firms in 1965-06"):
        wrds.build_shipped(tmp_path)


def test_the_merged_export_needs_no_link_file(market, panel, tmp_path):
    annual = wrds.compustat_file(market)
    merged = annual.assign(gvkey=annual.pop("GVKEY").astype(int)).merge(market.links, on="gvkey")
    wrds.export(market, tmp_path, compustat_annual=merged)
    assert_same_panel(wrds.build_shipped(tmp_path, edits=[("link = ", "# link = ")]), panel)
