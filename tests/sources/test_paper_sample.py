"""The shipped CRSP and Compustat recipe, against definitions worked out one cell at a time."""

import copy
import math
import statistics

import numpy as np
import pandas as pd
import pytest

from tests.sources import wrds
from tests.sources.helpers import (
    RF,
    assert_same_panel,
    at,
    build,
    build_table,
    goyal_welch,
    recipe,
    write,
)
from twopass.errors import DataError, SettingsError
from twopass.sources.files import delimited

NAMES = "delta_shrout lme lturnover r12_2 r12_7 r2_1 delta_so inv pm roc rel_to_high suv tot_vol"


@pytest.fixture(scope="module")
def market():
    return wrds.make_market()


@pytest.fixture(scope="module")
def panel(market, tmp_path_factory):
    folder = tmp_path_factory.mktemp("legacy")
    wrds.export(market, folder)
    return wrds.build_shipped(folder)


class ByHand:
    """Each characteristic of one stock for month t. A KeyError means that it has none."""

    def __init__(self, market, permno):
        own = lambda frame: frame[frame["permno"] == permno]  # noqa: E731
        self.months = {row.month: row for row in own(market.monthly).itertuples()}
        self.years = {row.datadate.year: row for row in own(market.annual).itertuples()}
        self.days = {}
        for row in own(market.daily).itertuples():
            self.days.setdefault(row.date.to_period("M"), []).append(row)

    def report(self, t, back=0):
        return self.years[t.year - (1 if t.month >= 7 else 2) - back]

    def compounded(self, t, first, last):
        return math.prod(1 + self.months[t - k].ret for k in range(last, first + 1)) - 1

    def delta_shrout(self, t):
        now, then = self.months[t - 1], self.months[t - 13]
        return now.shrout * now.factor / (then.shrout * then.factor) - 1

    def lme(self, t):
        return self.months[t - 1].price * self.months[t - 1].shrout / 1000

    def lturnover(self, t):
        return self.months[t - 1].volume / (1000 * self.months[t - 1].shrout)

    def r12_2(self, t):
        return self.compounded(t, 12, 2)

    def r12_7(self, t):
        return self.compounded(t, 12, 7)

    def r2_1(self, t):
        return self.months[t - 1].ret

    def delta_so(self, t):
        now, then = self.report(t), self.report(t, 1)
        return math.log(now.csho * now.ajex) - math.log(then.csho * then.ajex)

    def inv(self, t):
        return self.report(t).at / self.report(t, 1).at - 1

    def pm(self, t):
        return self.report(t).oiadp / self.report(t).sale

    def roc(self, t):
        return (self.lme(t) + self.report(t).dltt - self.report(t).at) / self.report(t).che

    def rel_to_high(self, t):
        prices = [day.price / day.factor for k in range(12, 0, -1) for day in self.days[t - k]]
        return prices[-1] / max(prices)

    def tot_vol(self, t):
        return statistics.stdev(day.ret for day in self.days[t - 1])

    def suv(self, t, fit_months=1):
        def design(days):
            x = np.array([[1, max(day.ret, 0), max(-day.ret, 0)] for day in days])
            return x, np.array([day.volume * day.factor for day in days])

        x, volume = design([day for k in range(fit_months) for day in self.days[t - 2 - k]])
        slopes, squares, *_ = np.linalg.lstsq(x, volume)
        x_now, volume_now = design(self.days[t - 1])
        return np.mean(volume_now - x_now @ slopes) / math.sqrt(squares[0] / (len(x) - 3))

    def is_eligible(self, t):
        row = self.months.get(t - 1)
        return bool(
            row
            and math.isnan(row.dlret)
            and row.common
            and row.on_exchange
            and row.sic != 6020
            and row.price >= 5
        )

    def value(self, name, t, **options):
        try:
            return getattr(self, name)(t, **options) if self.is_eligible(t) else np.nan
        except KeyError:
            return np.nan


@pytest.fixture(scope="module")
def stocks(market, panel):
    return [ByHand(market, int(permno)) for permno in panel["asset"].values]


def months(panel):
    return panel.indexes["time"].to_period("M")


@pytest.mark.parametrize("name", NAMES.split())
def test_characteristic_across_a_split_a_gap_and_a_delisting(panel, stocks, name):
    expected = np.array([[stock.value(name, t) for stock in stocks] for t in months(panel)])
    assert np.isfinite(expected).sum() > 100
    found = panel["characteristics"].sel(characteristic=name)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


def test_screens_use_the_month_before(panel, stocks):
    assert list(panel["asset"].values) == ["10001", "10002", "10003", "10004", "10007", "10008"]
    expected = [[stock.is_eligible(t) for stock in stocks] for t in months(panel)]
    np.testing.assert_array_equal(panel["eligible"], expected)
    assert at(panel, "eligible", "10004", "1965-02")
    assert at(panel, "returns", "10004", "1965-02") < -0.9
    assert not at(panel, "eligible", "10004", "1965-03")
    assert at(panel, "eligible", "10002", "1965-08")
    assert np.isnan(at(panel, "returns", "10002", "1965-08"))


def test_the_delisting_return_counts_once(panel, stocks):
    last = stocks[2].months[pd.Period("1966-05")].ret
    expected = (1 + last) * (1 + wrds.DELISTING_RETURN) - 1 - RF
    assert at(panel, "returns", "10003", "1966-05") == pytest.approx(expected)


def test_the_last_row_awaits_its_forecast(panel):
    last = panel.sel(time=pd.Timestamp("1967-01"))
    assert last["returns"].isnull().all() and last["factors"].isnull().all()
    assert last["instruments"].notnull().all()
    assert last["characteristics"].sel(asset="10001").notnull().all()
    assert last["market_cap"].sel(asset="10001") > 0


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


def test_the_audit_accounts_for_the_rows(market, panel):
    audit = panel.attrs["audit"]
    assert audit["sources"]["crsp"]["dropped"] == {"repeated": 1}
    assert audit["sources"]["crsp"]["rows_kept"] == len(market.monthly)
    assert audit["sources"]["comp"]["dropped"]["indfmt is not INDL"] == 5
    returns, screens = audit["returns"], audit["screens"]
    assert returns["stored"] == panel["returns"].notnull().sum()
    assert returns["stored"] + sum(returns["dropped"].values()) == market.monthly["ret"].count()
    assert screens["eligible"] == panel["eligible"][:-1].sum()
    assert screens["listed"] - sum(screens["failed"].values()) == screens["eligible"]


def test_the_free_characteristics_get_their_signs_back(market, tmp_path):
    wrds.export(market, tmp_path)
    m = market.monthly
    stamp = m["month"].dt.strftime("%Y%m").astype(int)
    signed = dict.fromkeys(("AssetGrowth", "CashProd", "RealizedVol"), -stamp)
    (tmp_path / "osap").mkdir()
    pd.DataFrame({"permno": m["permno"], "yyyymm": stamp, "High52": stamp} | signed).to_csv(
        tmp_path / "osap/signed_predictors_dl_wide.zip", index=False
    )
    found = wrds.build_shipped(tmp_path, "crsp_open")
    for name in ("inv", "roc", "tot_vol", "rel_to_high"):
        assert at(found, name, "10001", "1965-03") == 196502


def with_another_future(market, t, rng):
    """Change all that was not public at the end of t-1, including who has rows at all."""
    other = copy.deepcopy(market)
    first_day = t.to_timestamp()
    later_splits = dict(zip(wrds.PERMNOS, rng.choice([0.5, 1, 4], len(wrds.PERMNOS)), strict=True))
    gone = rng.choice(wrds.PERMNOS[1:], 3, replace=False)
    for name in ("daily", "monthly"):
        frame = getattr(other, name)
        future = frame["date"] >= first_day
        for column in ("ret", "price", "volume", "shrout"):
            frame[column] *= np.where(future, rng.uniform(0.01, 1, len(frame)), 1)
        # A later split restates the factors of every earlier row.
        frame["factor"] *= np.where(future, 1, frame["permno"].map(later_splits))
        if name == "monthly":
            frame.loc[future, "sic"] = 6500
            frame.loc[future, "on_exchange"] = False
            frame.loc[future, "dlret"] = -0.2
        setattr(other, name, frame[~(future & frame["permno"].isin(gone))].reset_index(drop=True))
    unpublished = other.annual["datadate"].dt.year > t.year - (1 if t.month >= 7 else 2)
    other.annual.loc[unpublished, ["at", "sale", "oiadp", "che", "dltt", "csho"]] = 7.0
    other.annual["ajex"] *= other.annual["permno"].map(later_splits)
    ended = other.links["LPERMNO"].isin(gone) & (other.links["LINKENDDT"] == "E")
    other.links.loc[ended, "LINKENDDT"] = first_day.strftime("%Y%m%d")
    return other


@pytest.mark.parametrize(
    ("seed", "month"), list(enumerate(["1965-02", "1965-06", "1965-08", "1966-05"]))
)
def test_the_future_moves_nothing_known_in_advance(tmp_path, seed, month):
    t, rng = pd.Period(month), np.random.default_rng(seed)
    market = wrds.make_market(seed)
    wrds.export(market, tmp_path)
    before = wrds.build_shipped(tmp_path, scale="centered")
    wrds.export(with_another_future(market, t, rng), tmp_path)
    instruments = goyal_welch()
    instruments.loc[instruments["yyyymm"] >= t.strftime("%Y%m"), "Index":] = 0.5
    instruments.to_csv(tmp_path / "goyal_welch/PredictorData2024.csv", index=False)
    after = wrds.build_shipped(tmp_path, scale="centered")

    known = ["characteristics", "instruments", "eligible", "market_cap"]
    assert_same_panel(*(p[known].sel(time=slice(None, month)) for p in (before, after)))
    for name in known:
        one, other = (p[name].sel(time=(t + 1).to_timestamp()) for p in (before, after))
        assert not one.equals(other)
