"""Intervals and filings, against a slow transcription of the manual's rules."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import twopass
from tests.cli.test_cli import invoke
from tests.sources.daily import quotes, save
from tests.sources.helpers import assert_same_panel, build, write
from twopass.sources import format_audit

MONTHS = pd.period_range("2018-01", "2021-12", freq="M")
TICKERS = ["NA", *"BCDEFGH"]
EARLIEST_START = pd.Timestamp("2017-06-01")
INDEX = """[sources.index]
kind = "intervals"
file = "members.csv"
asset = "ticker"
start_date = "start"
end_date = "end"
"""
ACCOUNTS = """[sources.accounts]
kind = "filings"
file = "accounts.csv"
asset = "ticker"
period_end = "period_end"
filed = "filed"
"""


def days(count) -> pd.Timedelta:
    return pd.Timedelta(days=int(count))


def random_members(rng, first=EARLIEST_START) -> pd.DataFrame:
    """Spells of a day to years, some on a month's edge. H has none, and GONE has no prices."""
    rows = []
    for ticker in [*TICKERS[:-1], "GONE"]:
        start = first + days(rng.integers(200))
        for _ in range(rng.integers(1, 5)):
            end = start + days(rng.choice([0, 12, 200, 500]))
            end += pd.offsets.MonthEnd(0) if rng.random() < 0.4 else days(0)
            rows.append([ticker, start, end, rng.normal()])
            start = end + days(rng.choice([1, 1, 40, 150]))
        if rng.random() < 0.5:
            rows[-1][2] = pd.NaT
    return pd.DataFrame(rows, columns=["ticker", "start", "end", "weight"])


def random_accounts(rng, frequency="QE") -> pd.DataFrame:
    """Periods that are skipped, filed late, or restated long after the next ones."""
    rows = [
        [ticker, period, period + days(delay), *rng.uniform(1, 9, 3)]
        for ticker in TICKERS
        for period in pd.date_range("2016-12-31", "2021-12-31", freq=frequency)
        for delay in rng.choice([25, 31, 45, 61, 100, 250, 600], rng.integers(4), replace=False)
    ]
    names = ["ticker", "period_end", "filed", "assets", "equity", "net_income"]
    accounts = pd.DataFrame(rows, columns=names)
    return accounts.assign(equity=accounts["equity"].mask(rng.random(len(rows)) < 0.1))


def panel_of(folder, top, members=None, accounts=None, keys="", scale="none"):
    """The panel of eight stocks with these tables, which are frames or text."""
    rows = pd.MultiIndex.from_product([TICKERS, MONTHS], names=["ticker", "date"])
    returns = np.random.default_rng(0).normal(0, 0.05, len(rows))
    pd.DataFrame({"ret": returns}, rows).to_csv(folder / "returns.csv")
    sources = ""
    for name, table, source in (("members", members, INDEX), ("accounts", accounts, ACCOUNTS)):
        if isinstance(table, pd.DataFrame):
            table = table.sample(frac=1, random_state=0).to_csv(index=False)
        if table is not None:
            write(folder / f"{name}.csv", table)
            sources += source + keys + "\n"
    return build(
        folder,
        f'ranks.scale = "{scale}"\nreturns = {{ formula = "ret", excess = true }}\n{top}\n'
        '[sources.returns]\nkind = "table"\nfile = "returns.csv"\nasset = "ticker"\n'
        f'units = "decimal"\n{sources}',
    )


def values(panel, name) -> pd.DataFrame:
    return panel["characteristics"].sel(characteristic=name).to_pandas().to_period("M")


def slow_spell(members, ticker, day):
    for row in members:
        if row.ticker == ticker and row.start <= day and (pd.isna(row.end) or day <= row.end):
            return row
    return None


def slow_filing(accounts, ticker, day, max_age):
    known = [row for row in accounts if row.ticker == ticker and row.filed <= day]
    if not known:
        return None
    row = max(known, key=lambda row: (row.period_end, row.filed))
    age = 12 * (day.year - row.period_end.year) + day.month - row.period_end.month
    return row if age <= max_age else None


def assert_follows(panel, name, value_on, lag=1):
    """Compare a characteristic with `value_on(ticker, day)`, in every month but the first."""
    found = values(panel, name).loc[MONTHS[1:]]
    expected = [
        [value_on(ticker, (month - lag).end_time.normalize()) for ticker in found.columns]
        for month in found.index
    ]
    assert set(found.columns) == set(TICKERS)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("seed", "lag"), [(0, 1), (1, 1), (2, 3)])
def test_intervals_equal_a_slow_transcription(tmp_path, seed, lag):
    members = random_members(np.random.default_rng(seed))
    top = 'characteristics = { member = "member", weight = "weight", old = "lag(member, 4)" }'
    panel = panel_of(tmp_path, top, members, keys=f"lag = {lag}")
    rows = list(members.itertuples())
    assert_follows(panel, "member", lambda *at: slow_spell(rows, *at) is not None, lag)
    assert_follows(panel, "old", lambda *at: slow_spell(rows, *at) is not None, lag + 4)
    assert_follows(
        panel, "weight", lambda *at: getattr(slow_spell(rows, *at), "weight", np.nan), lag
    )


@pytest.mark.parametrize(
    ("frequency", "max_age", "lag"), [("QE", 6, 1), ("QE", 600, 2), ("YE", 18, 1), ("YE", 2, 1)]
)
def test_filings_equal_a_slow_transcription(tmp_path, frequency, max_age, lag):
    accounts = random_accounts(np.random.default_rng(max_age), frequency)
    keys = f"max_age = {max_age}\nlag = {lag}"
    panel = panel_of(tmp_path, 'characteristics = ["assets", "equity"]', None, accounts, keys)
    rows = list(accounts.itertuples())
    for name in ("assets", "equity"):

        def value_on(ticker, day, name=name):
            return getattr(slow_filing(rows, ticker, day, max_age), name, np.nan)

        assert_follows(panel, name, value_on, lag)


@pytest.mark.parametrize("among", ["eligible", "complete", "all"])
@pytest.mark.parametrize("seed", range(3))
def test_what_happens_from_month_t_on_moves_nothing_up_to_t(tmp_path, seed, among):
    rng = np.random.default_rng(seed)
    month = MONTHS[rng.integers(12, 36)]
    cut = month.start_time
    members = random_members(rng)
    accounts = random_accounts(rng)

    # Each spell that held on the eve of t ends on another day, and other spells and filings follow.
    past = members[members["start"] < cut].copy()
    eve = cut - days(1)
    is_running = ~(past["end"] < eve)
    past.loc[is_running, "end"] = [eve + days(n % 3) for n in range(is_running.sum())]
    later = random_members(rng, first=cut + days(3)).replace({"ticker": {"GONE": "H"}})
    filings = random_accounts(rng)
    other_accounts = pd.concat(
        [accounts[accounts["filed"] < cut], filings[filings["filed"] >= cut]]
    )

    top = f"""ranks.among = "{among}"
    screens = ["member"]
    market_cap = "assets"
    panel_factors = {{ market = {{}} }}
    [characteristics]
    tenure = "sum(member, 6)"
    weight = "weight"
    growth = "growth(assets, 3)"
    leverage = "winsorize(equity / assets, 0.2)"
    """
    # One member throughout lets the market be formed in every month.
    steady = pd.DataFrame({"ticker": ["G"], "start": [pd.Timestamp("2010-01-01")], "weight": [0.0]})
    panels = []
    for spells, filed in ((members, accounts), (pd.concat([past, later]), other_accounts)):
        spells = pd.concat([spells[spells["ticker"] != "G"], steady])
        panels.append(panel_of(tmp_path, top, spells, filed, scale="centered"))
    one, other = panels
    before, after = (panel.sel(time=slice(None, cut)) for panel in panels)
    # A stock that is never eligible is left out, so a later entry can add one that is not yet.
    assert before["eligible"].sum() == after["eligible"].sum()
    before, after = xr.align(before, after, exclude="time")
    assert before["eligible"].sum() == one["eligible"].loc[:cut].sum()
    xr.testing.assert_equal(before, after)
    assert not one["eligible"].equals(other["eligible"])
    assert not one["market_cap"].equals(other["market_cap"])


def months_with(panel, name, ticker, value=1) -> list[str]:
    """The first and the last month in which a stock has this value, if there is any."""
    column = values(panel, name)[ticker]
    months = [str(month) for month in column.index[column == value]]
    return months[:1] + months[-1:]


MEMBER = 'characteristics = ["member"]'
ASSETS = 'characteristics = ["assets"]'


def test_the_manuals_intervals(tmp_path):
    text = (
        "ticker,start,end\nB,2020-03-01,2020-06-19\nC,2020-03-31,2020-06-30\nD,2020-03,2020-06\n"
        "E,2020-03-02,2020-03-20\nB,2020-03-01,2020-06-19\nGONE,2019-01-01,\n"
    )
    panel = panel_of(tmp_path, MEMBER, text)
    assert months_with(panel, "member", "B") == ["2020-04", "2020-06"]
    assert months_with(panel, "member", "C") == ["2020-04", "2020-07"]
    assert months_with(panel, "member", "D") == ["2020-04", "2020-07"]
    assert months_with(panel, "member", "E") == []
    entry = panel.attrs["audit"]["sources"]["index"]
    assert entry["dropped"] == {"repeated": 1, "holds on no month's last day": 1}
    assert (entry["first"], entry["last"]) == ("2019-01", "2020-06")
    assert "returns.csv lacks: 1 of 5 (GONE)" in format_audit(panel)


def test_the_manuals_filings(tmp_path):
    text = (
        "ticker,period_end,filed,assets\nB,2018-12-31,2019-02-27,1\nB,2018-12-29,2019-08-05,2\n"
        "B,2019-12-31,2020-03-02,3\nB,2018-12-31,2020-05-11,4\nC,2018-12-31,,5\n"
    )
    panel = panel_of(tmp_path, ASSETS, None, text)
    assert [months_with(panel, "assets", "B", value) for value in (1, 2, 3, 4)] == [
        ["2019-03", "2019-08"],
        ["2019-09", "2020-03"],
        ["2020-04", "2021-07"],
        [],
    ]
    audit = format_audit(panel)
    assert "58 to 62 days after their end (median 60). Restatements: 2." in audit
    assert "1  dropped: a later period had been filed before" in audit
    assert "1  dropped: no day of filing" in audit and "They belong to 'C'" in audit


@pytest.mark.parametrize("end", ["", "NA", "None", "9999-12-31", "99991231", "2099-12-31", "now"])
def test_an_open_end_holds_in_the_month_to_forecast(tmp_path, end):
    panel = panel_of(
        tmp_path, MEMBER, f"ticker,start,end\nNA,2019-05-06,{end}", keys='missing = ["now"]'
    )
    assert months_with(panel, "member", "NA") == ["2019-06", "2022-01"]
    assert ("no row ever ends" in format_audit(panel)) == (end != "2099-12-31")


def test_a_history_of_sectors_whose_rows_share_a_day(tmp_path):
    text = "ticker,start,end,sector\nB,,2019-06-30,Oil\nB,2019-06-30,,Toys\n"
    top = 'category = "sector"\ncharacteristics = { oil = "sector == \'Oil\'" }'
    panel = panel_of(tmp_path, top, text, keys="default_start = 2018-05-02")
    assert months_with(panel, "oil", "B") == ["2018-06", "2019-06"]
    assert months_with(panel, "oil", "B", 0) == ["2019-07", "2022-01"]
    assert panel["category"].attrs["labels"] == ["Oil", "Toys"]


def test_where_chooses_an_index_and_a_screen_may_want_the_others(tmp_path):
    text = "ticker,start,end,list\nB,2010-01-01,,large\nB,2011-01-01,,all\nC,2011-01-01,,all\n"
    panel = panel_of(tmp_path, 'screens = ["not member"]', text, keys='where.list = ["large"]')
    assert set(panel["asset"].values) == set(TICKERS) - {"B"}


@pytest.mark.parametrize(("choice", "expected"), [("first", 0.01), ("last", 0.02)])
def test_duplicates_chooses_among_filings_of_one_day(tmp_path, choice, expected):
    text = "ticker,period_end,filed,assets\nB,2018-12,2018-12,1\nB,2018-12,2018-12,2\n"
    keys = f'duplicates = "{choice}"\nunits.assets = "percent"'
    panel = panel_of(tmp_path, ASSETS, None, text, keys)
    assert values(panel, "assets").loc["2019-01", "B"] == pytest.approx(expected)
    assert "filed on their period's last day" in format_audit(panel)


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_typed_dates_give_the_same_panel(tmp_path, suffix):
    members = random_members(np.random.default_rng(0))
    expected = panel_of(tmp_path, MEMBER, members)
    writer = {"parquet": members.to_parquet, "xlsx": members.to_excel}
    writer[suffix](tmp_path / f"members.{suffix}")
    recipe = (tmp_path / "recipe.toml").read_text().replace("members.csv", f"members.{suffix}")
    assert_same_panel(build(tmp_path, recipe), expected)


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("B,2019-05-01,2019-04-30", "", "end before the start.*'B' from 2019-05-01 to 2019-04-30"),
        (
            "B,2019-06-29,2020-01-01\nC,2019-01-01,\nB,2019-01-01,2019-06-30",
            "",
            "overlaps.*'B' from 2019-01-01 to 2019-06-30 and from 2019-06-29 to 2020-01-01",
        ),
        ("B,2019-01-01,\nB,2020-01-01,2020-02-01", "", "overlaps.*2019-01-01 without an end"),
        ("B,2019-01-01,2019-03-01\nB,2019-01-01,2019-04-01", "", "overlaps.*index.where"),
        ("B,2019-01-01,\nC,,", "", "1 row without a start.*'C'.*index.default_start"),
        ("B,2019-01-01,today", "", "'today'.*index.missing"),
        ("B,2019-01-01,2999-12-31", "", "'2999-12-31'.*index.missing"),
        ("B,01/02/2019,03/04/2020", "", "day or the month comes first"),
        ("B,2019-01-02,2019-01-09", "", "No row.*holds on no month's last day: 1"),
        ("Z,2019-01-01,", "", "no identifier in common"),
        ("B,2019-01-01,", "lag = 0", "would show the future"),
        ("B,2019-01-01,", "shift = -1", "use lag and not shift"),
        ("B,2019-01-01,", 'default_start = "soon"', "write a day as"),
        ("B,2019-01-01,", "max_age = 3", "is for the kind filings"),
    ],
)
def test_bad_intervals_are_refused(tmp_path, rows, keys, message):
    with pytest.raises((twopass.DataError, twopass.SettingsError), match=message):
        panel_of(tmp_path, MEMBER, f"ticker,start,end\n{rows}\n", keys=keys)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("B,2019-12-31,2019-12-30,1", "before the period's end.*'B'.*12-31, filed on 2019-12-30"),
        ("B,2019-12,2019-12-30,1", "before the period's end"),
        ("B,2019-12-31,2020-02-03,1\nB,2019-12-31,2020-02-03,4", "two different rows of 'B'"),
        ("B,2019-12-31,2020-02-03,1\nB,,2020-05-03,4", "'period_end' holds an empty cell"),
        ("B,2010-12-31,2020-02-03,1", "older than max_age"),
    ],
)
def test_bad_filings_are_refused(tmp_path, rows, message):
    with pytest.raises(twopass.DataError, match=message):
        panel_of(tmp_path, ASSETS, None, f"ticker,period_end,filed,assets\n{rows}\n")


def test_formulas_cannot_use_the_dates_or_mistake_a_column_for_member(tmp_path):
    text = "ticker,start,end,Member\nB,20190101,20200101,0\n"
    with pytest.raises(twopass.SettingsError, match="no column 'end'"):
        panel_of(tmp_path, 'screens = ["index.end > 0"]', text)
    with pytest.raises(twopass.DataError, match="Rename the file's column"):
        panel_of(tmp_path, MEMBER, text)
    recipe = (tmp_path / "recipe.toml").read_text()
    for wrong in ("", 'end_date = "Start"'):
        with pytest.raises(twopass.SettingsError, match="three different columns"):
            build(tmp_path, recipe.replace('end_date = "end"', wrong))


def test_the_printed_template_imports_prices_members_and_accounts(tmp_path):
    trading_days = pd.bdate_range("2018-01-01", "2021-12-31")
    save(tmp_path, {ticker: quotes(seed, trading_days) for seed, ticker in enumerate(TICKERS)})
    text = "ticker,start,end\nB,2015-03-02,2019-06-21\nB,2020-09-21,\nC,2019-02-01,2021-03-31\n"
    text += "".join(f"{ticker},2012-01-03,\n" for ticker in ("NA", *"DEFG"))
    write(tmp_path / "members.csv", text)
    accounts = random_accounts(np.random.default_rng(0))
    accounts.to_csv(tmp_path / "accounts.csv", index=False)
    printed = invoke("import", "--template", "prices-index-accounts").stdout
    recipe = write(tmp_path / "recipe.toml", printed.replace("# asset_growth", "asset_growth"))
    result = invoke("import", str(recipe), "--out", str(tmp_path / "panel.zarr"))
    assert result.exit_code == 0 and "Restatements" in result.stdout

    panel = twopass.open_panel(tmp_path / "panel.zarr").compute()
    members = pd.read_csv(tmp_path / "members.csv", parse_dates=[1, 2]).fillna({"ticker": "NA"})
    spells = list(members.itertuples())
    filings = list(accounts.itertuples())
    eligible = panel["eligible"].to_pandas().to_period("M")
    assert len(eligible) == len(MONTHS)
    for month, found in values(panel, "profitability").iterrows():
        day = (month - 1).end_time.normalize()
        held = [ticker for ticker in sorted(TICKERS) if slow_spell(spells, ticker, day)]
        assert list(eligible.columns[eligible.loc[month]]) == held
        known = {ticker: slow_filing(filings, ticker, day, 18) for ticker in held}
        ratios = pd.Series({key: row.net_income / row.assets for key, row in known.items() if row})
        ranks = (ratios.rank() - 0.5) / len(ratios) - 0.5
        np.testing.assert_allclose(found, ranks.reindex(found.index), atol=1e-6)
