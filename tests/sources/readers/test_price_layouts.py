"""One set of prices gives one panel in every layout, and no column's role is a silent guess."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.sources.daily import MARKET, build_prices, quotes, source_audit
from tests.sources.helpers import assert_same_panel, write
from twopass.errors import DataError
from twopass.sources import format_audit

CREDIT = "Downloaded from a quote site as of 06-12-2001 05:00pm"
LONG = pd.concat(MARKET, names=["Symbol"]).reset_index()[["Date", "Symbol", "Close"]]
WIDE = LONG.pivot(index="Date", columns="Symbol", values="Close")


def random_market(seed: int) -> dict[str, pd.DataFrame]:
    """Stocks that start and stop on days of their own, and miss a few."""
    rng = np.random.default_rng(seed)
    calendar = pd.bdate_range(f"{rng.integers(1975, 2020)}-01-01", periods=130, name="Date")
    market = {}
    for i, ticker in enumerate(["AB", "C.D", "NA", "X9"]):
        days = calendar[rng.integers(40) : rng.integers(90, 160)] if i != 1 else calendar
        frame = quotes(rng.integers(1 << 30), days.delete(rng.integers(len(days), size=3)))
        market[ticker] = frame[["Close"]].assign(Volume=10 * frame["Volume"])
    return market


def long(market):
    return pd.concat(market, names=["Symbol"]).reset_index()


def wide(market):
    return pd.concat({t: frame["Close"] for t, frame in market.items()}, axis=1, sort=True)


def paired(market):
    return pd.concat(market, axis=1, sort=True)


def each(text_of):
    return lambda market: {f"{t}.csv": text_of(frame) for t, frame in market.items()}


def dated(text_of_days):
    return each(lambda f: f.set_axis(pd.Index(text_of_days(f.index), name="Date")).to_csv())


def one(text_of):
    return lambda market: {"all.csv": text_of(market)}


def blocks(market, header, fields=("Close",), spacer=False, date_format=None):
    """The stocks side by side, each with its own dates, under the rows that `header` gives."""
    parts = [frame[list(fields)].reset_index() for frame in market.values()]
    table = pd.concat([part.assign(gap=None) if spacer else part for part in parts], axis=1)
    rows = zip(*(header(ticker) for ticker in market), strict=True)
    top = "".join(",".join(cell + "," * spacer for cell in row) + "\n" for row in rows)
    return top + table.to_csv(header=False, index=False, date_format=date_format)


def under_tickers(market, described=""):
    table = paired({t: frame[["Volume", "Close"]] for t, frame in market.items()})
    top = (
        "".join(f",{t}," for t in market) + "\n" + described * len(market) + "\n" * bool(described)
    )
    return top + "Dates" + ",PX_VOLUME,PX_LAST" * len(market) + "\n" + table.to_csv(header=False)


def flat(market, name):
    table = paired(market)
    return table.set_axis([name(*pair) for pair in table.columns], axis=1).to_csv()


def in_parts(market, path, column=None):
    return {
        path(t, quarter): (part.assign(**{column: t}) if column else part).to_csv()
        for t, frame in market.items()
        for quarter, part in frame.groupby(frame.index.quarter)
    }


def renamed(market):
    rows = long(market).rename(columns={"Symbol": "ts_code"})
    return rows.assign(name=rows["ts_code"] + np.where(rows["Date"].dt.month > 3, " New", " Co"))


def with_failures(market):
    table = wide(market).assign(a=None, b=None, GONE=None)
    table.iloc[0, -3:] = "$$ER: 2308,NO DATA"
    return table.rename(columns={"a": "#ERROR", "b": "#ERROR"}).to_csv()


def epoch(days, unit):
    return (days + pd.Timedelta("14h30min") - pd.Timestamp(0)) // pd.Timedelta(1, unit)


WITH_VOLUMES = {
    "a file each": each(lambda f: f.to_csv()),
    "long": one(lambda m: long(m).sample(frac=1, random_state=0).to_csv(index=False)),
    "a file a month": lambda m: {
        f"{month}.csv": rows.to_csv(index=False)
        for month, rows in renamed(m).groupby(long(m)["Date"].dt.month)
    },
    "a code and a name": one(lambda m: renamed(m).iloc[:, ::-1].to_csv(index=False)),
    "stacked": one(lambda m: paired(m).swaplevel(axis=1).to_csv()),
    "fields under tickers": one(under_tickers),
    "described fields": one(lambda m: under_tickers(m, ",Volume,Last Price")),
    "blocks of fields": one(
        lambda m: blocks(
            m, lambda t: [f"{t},,", "Date,PX_LAST,PX_VOLUME"], ["Close", "Volume"], True
        )
    ),
    "ticker and field": one(lambda m: flat(m, lambda t, field: f"{t}.{field}")),
    "field and ticker": one(lambda m: flat(m, lambda t, field: f"{field}_{t}")),
    "parts with tickers": lambda m: in_parts(m, lambda t, q: f"{q}-{t}.csv", "Symbol"),
    "parts with codes": lambda m: in_parts(m, lambda t, q: f"{t}_{q}.csv", "Code"),
    "parts in folders": lambda m: in_parts(m, lambda t, q: f"{q}/{t}.csv"),
    "parts that share days": lambda m: (
        each(lambda f: f[:50].to_csv())(m) | {f"{t} (1).csv": f[45:].to_csv() for t, f in m.items()}
    ),
    "a table and a file": lambda m: {
        "0.csv": long({t: f[:30] if t == "AB" else f for t, f in m.items()}).to_csv(index=False),
        "AB.csv": m["AB"][30:].to_csv(),
    },
    "suffixes": each(lambda f: f.assign(Volume=[f"{v / 1000}K" for v in f["Volume"]]).to_csv()),
    "german suffixes": each(
        lambda f: f.assign(Volume=[f"{v / 1e6:f} M".replace(".", ",") for v in f["Volume"]]).to_csv(
            sep=";", decimal=","
        )
    ),
    "credit": each(lambda f: f"{f.to_csv()}{CREDIT}\n"),
    "padded credit": one(lambda m: long(m).to_csv(index=False) + ",,,\nSource: X,,,\n© 2001,,,"),
    "seconds": dated(lambda days: epoch(days, "s")),
    "milliseconds": dated(lambda days: epoch(days, "ms")),
    "nanoseconds": dated(lambda days: epoch(days, "ns")),
    "republic of china": dated(lambda days: [f"{d.year - 1911:03}/{d:%m/%d}" for d in days]),
    "japanese": dated(lambda days: [f"{d.year}年{d.month}月{d.day}日" for d in days]),
}
CLOSES_ONLY = {
    "wide": one(lambda m: wide(m).to_csv()),
    "failed series": one(with_failures),
    "a series twice": one(lambda m: wide(m)[[*m, "AB"]].to_csv()),
    "one field under tickers": one(
        lambda m: f",{','.join(m)}\nDates{',PX_LAST' * len(m)}\n{wide(m).to_csv(header=False)}"
    ),
    "unnamed dates": one(lambda m: blocks(m, lambda t: [f",{t}"])),
    "named dates": one(lambda m: blocks(m, lambda t: [f"Date,{t}"], date_format="%d/%m/%Y")),
    "spaced blocks": one(lambda m: blocks(m, lambda t: [f",{t}", ",PX_LAST"], spacer=True)),
    "tickers over dates": one(lambda m: blocks(m, lambda t: [f"{t},", "Date,PX_LAST"])),
    "dates across": one(lambda m: wide(m).T.rename_axis("ISIN").to_csv()),
    "titled rows": one(lambda m: f"Prices\n{wide(m).T.rename_axis('Firm').to_csv()}{CREDIT}"),
    "blocks with credit": one(lambda m: blocks(m, lambda t: [f",{t}"]) + CREDIT),
    "unnamed rows": one(lambda m: wide(m).T.to_csv(date_format="%m/%d/%Y")),
    "described rows": one(
        lambda m: wide(m).T.rename_axis("Code").assign(Name="A firm").iloc[:, ::-1].to_csv()
    ),
}


def saved(folder, files):
    for name, text in files.items():
        write(folder / "prices" / name, text)
    return folder


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 22))]
)
def test_one_set_of_prices_gives_one_panel(tmp_path, seed):
    market = random_market(seed)
    for layouts, columns in ((WITH_VOLUMES, ["close", "dollar_volume"]), (CLOSES_ONLY, ["close"])):
        first = None
        for name, layout in layouts.items():
            panel = build_prices(saved(tmp_path / name, layout(market)), columns=columns)
            assert not source_audit(panel)["files"]["unreadable"], name
            first = panel if first is None else first
            assert panel.equals(first), name
        by_pandas = wide(market).resample("MS").last().pct_change(fill_method=None)
        whole = first["returns"].to_pandas()[:-1]
        assert whole.count().min() > 0
        np.testing.assert_allclose(whole, by_pandas.loc[whole.index], rtol=1e-12)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return read(tmp_path_factory.mktemp("wide"), WIDE.to_csv())


def read(folder, text, keys=""):
    write(folder / "a.csv", text)
    return build_prices(folder, "a.csv", keys, ["close"])


@pytest.mark.parametrize("layout", ["fields under tickers", "unnamed dates", "dates across"])
def test_a_workbook_is_read_like_its_text(tmp_path, expected, layout):
    text = (WITH_VOLUMES | CLOSES_ONLY)[layout](MARKET)["all.csv"]
    rows = [line.split(",") for line in text.splitlines()]
    rows += [] if layout == "dates across" else [[], [CREDIT]]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_same_panel(build_prices(tmp_path, "a.xlsx", columns=["close"]), expected)


def test_the_audit_names_each_role_and_the_columns_that_could_matter(tmp_path):
    rows = LONG.assign(
        ISIN=LONG["Symbol"].replace("TRUE", "NA") + "1",
        Settlement_Date=LONG["Date"] + pd.Timedelta(days=2),
        cfacpr=1,
    )
    text = format_audit(read(tmp_path, rows.to_csv(index=False)))
    for line in (
        "Read as date: Date",
        "Read as asset: Symbol",
        "Read as close: Close",
        "Columns passed over: ISIN, Settlement_Date, cfacpr",
        "ISIN disagrees with it: 1 (NA1 is NA and TRUE)",
        "sources.p.date: 1 (Settlement_Date beside Date)",
        "sources.p.dividend: 1 (cfacpr)",
    ):
        assert line in text


def test_a_vague_column_that_a_code_contradicts_is_asked_about(tmp_path, expected):
    text = renamed(MARKET).rename(columns={"name": "Stock"}).to_csv(index=False)
    with pytest.raises(DataError, match="BRK.B is BRK.B Co and BRK.B New.*sources.p.asset"):
        read(tmp_path, text)
    assert read(tmp_path, text, 'asset = "ts_code"')["characteristics"].equals(
        expected["characteristics"]
    )


@pytest.mark.parametrize("fields", [["Open", "Close"], ["Close", "Volume"], list(MARKET["NA"])])
def test_one_stocks_fields_under_unknown_names_are_not_wide(tmp_path, fields):
    text = MARKET["NA"][fields].rename(columns=lambda name: name[::-1]).to_csv()
    with pytest.raises(DataError, match="no column of closing prices.*sources.p.close"):
        read(tmp_path, text)
    assert list(read(tmp_path, text, 'close = "esolC"')["asset"].values) == ["a"]


def test_the_key_wide_makes_no_tickers_of_evident_fields(tmp_path):
    for frame in (MARKET["NA"], MARKET["NA"].rename(columns=lambda name: name[::-1])):
        with pytest.raises(DataError, match="(?i)remove sources.p.wide"):
            read(tmp_path, frame.to_csv(), 'wide = "close"')


def test_two_classes_of_shares_are_still_two_tickers(tmp_path):
    table = WIDE.assign(NA2=WIDE["NA"] * 1.01)
    assert read(tmp_path, table.to_csv()).sizes["asset"] == 4


@pytest.mark.parametrize(
    "tickers",
    [["DAY", "DATA", "LOW", "OPEN", "RIC", *"ABCDEFGH"], ["200012", "200011", "200002"]],
)
def test_tickers_may_be_spelt_like_fields_or_dates(tmp_path, tickers):
    table = pd.DataFrame({ticker: quotes(i)["Close"] for i, ticker in enumerate(tickers)})
    assert list(read(tmp_path, table.to_csv())["asset"].values) == sorted(tickers)


def test_unknown_fields_under_tickers_are_asked_about(tmp_path, expected):
    codes = {"Close": "P", "Volume": "VO"}
    market = {t: frame[list(codes)] for t, frame in MARKET.items()}
    texts = {
        "P": flat(market, lambda t, field: f"{t}({codes[field]})"),
        "MID": under_tickers(market).replace("PX_LAST", "MID"),
        "UP": under_tickers(market).replace("PX_LAST", "UP").replace("Dates", "Code"),
    }
    for field, text in texts.items():
        with pytest.raises(DataError, match=f"several fields for each.*{field}.*sources.p.close"):
            read(tmp_path, text, 'wide = "close"')
        assert_same_panel(read(tmp_path, text, f'close = "{field}"'), expected)
    with pytest.raises(DataError, match="3 columns of numbers without a name"):
        read(tmp_path, re.sub("Dates.*\n", "", under_tickers(market)))


def test_a_failed_first_block_costs_the_others_no_row(tmp_path, expected):
    header, first, *rest = blocks(MARKET, lambda t: [f",{t}"]).splitlines()
    lines = [f",BAD,{header}", f"#N/A Invalid Security,,{first}", *(f",,{row}" for row in rest)]
    panel = read(tmp_path, "\n".join(lines))
    assert_same_panel(panel, expected)
    assert source_audit(panel)["rows_read"] == len(LONG)


def test_faults_of_wide_tables_are_named(tmp_path):
    with pytest.raises(DataError, match="two columns headed 'NA' that differ on 2001-01-01"):
        read(tmp_path, WIDE.rename(columns={"TRUE": "NA"}).to_csv(), 'wide = "close"')
    text = blocks(MARKET, lambda t: [f",{t}"])
    with pytest.raises(DataError, match="NA has the value .* its dates, in column 3, have none"):
        read(tmp_path, text.replace(",2001-03-01,", ",,", 1))
    with pytest.raises(DataError, match="'2001-02-31', which is not a date"):
        read(tmp_path, WIDE.T.to_csv().replace("2001-02-28", "2001-02-31"))


def test_a_table_of_returns_refuses_dates_for_each_asset(tmp_path):
    write(tmp_path / "t.csv", "date,A,,B\n2001-01,0.1,2001-02,0.2\n2001-02,0.1,2001-03,0.2\n")
    write(tmp_path / "a.csv", WIDE.to_csv())
    source = '[sources.t]\nkind = "table"\nfile = "t.csv"\nwide = "x"\nlag = 1'
    with pytest.raises(DataError, match="B has dates of its own, in column 3"):
        build_prices(tmp_path, "a.csv", source, ["t.x"])


@pytest.mark.parametrize("tickers", [["NA"], list(MARKET)])
def test_a_second_series_is_named_and_the_advice_mends_it(tmp_path, tickers):
    shares = LONG[LONG["Symbol"].isin(tickers)]
    shares = shares.assign(Trades=shares.index, ISIN=shares["Symbol"] + "1", Board="main")
    bonds = shares[20:60].assign(Close=1000, Trades=-1, ISIN="B1", Board="debt")
    if len(tickers) == 1:
        shares, bonds = shares.drop(columns="ISIN"), bonds.drop(columns="ISIN")
    text = pd.concat([bonds, shares]).to_csv(index=False)
    with pytest.raises(DataError, match="The column 'Board' tells such rows apart") as refusal:
        read(tmp_path, text)
    assert "duplicates" not in str(refusal.value)
    advice = re.search("where = {.*}", str(refusal.value))[0]
    assert_same_panel(read(tmp_path, text, advice), read(tmp_path, shares.to_csv(index=False)))
    assert "may mix series: 40" in format_audit(read(tmp_path, text, 'duplicates = "last"'))


def test_parts_that_disagree_get_no_advice_that_loses_days(tmp_path):
    frame = MARKET["NA"]
    saved(tmp_path, {"1/A.csv": frame[:60].to_csv(), "2/A.csv": (frame[58:] / 2).to_csv()})
    with pytest.raises(DataError, match="differ on 2001-03-22") as refusal:
        build_prices(tmp_path)
    assert "duplicates" not in str(refusal.value)


@pytest.mark.parametrize(("encoding", "close"), [("gbk", "收盘"), ("cp932", "終値")])
@pytest.mark.parametrize("date", ["Date", "日付"])
def test_a_header_in_another_code_page_names_the_key(tmp_path, encoding, close, date):
    text = LONG.rename(columns={"Date": date, "Close": close}).to_csv(index=False)
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    keys = f'date = "{date}"\nclose = "{close}"\n'
    with pytest.raises(DataError, match="sources.p.encoding"):
        build_prices(tmp_path, "a.csv", keys, [])
    assert build_prices(tmp_path, "a.csv", f'{keys}encoding = "{encoding}"', []).sizes["asset"] == 3


@pytest.mark.parametrize("form", ["{}/{:%m/%d}", "{}{:%m%d}"])
def test_short_years_of_the_republic_of_china_need_the_key(tmp_path, expected, form):
    text = WIDE.rename(index=lambda day: form.format(90, day)).to_csv()
    with pytest.raises(DataError, match="sources.p.date_format" if "/" in form else "year, 9001"):
        read(tmp_path, text)
    assert_same_panel(read(tmp_path, text, 'date_format = "roc"'), expected)


def test_epoch_times_follow_the_rules_of_time_zones(tmp_path, expected):
    midnights = WIDE.index.tz_localize("Asia/Tokyo")
    text = WIDE.set_axis(
        pd.Index([int(day.timestamp()) for day in midnights], name="Time")
    ).to_csv()
    with pytest.raises(DataError, match="sources.p.time_zone"):
        read(tmp_path, text)
    assert_same_panel(read(tmp_path, text, 'time_zone = "Asia/Tokyo"'), expected)
    with pytest.raises(DataError, match="'200101010930', which is not a date"):
        read(tmp_path, WIDE.rename(index=lambda day: f"{day:%Y%m%d}0930").to_csv())


@pytest.mark.parametrize("last_line", ["TRUE", "Total,,5.5", "2001-06", "NA,2001-06-13"])
def test_a_last_line_that_may_be_data_is_no_credit(tmp_path, last_line):
    with pytest.raises(DataError, match="cut short|an empty cell"):
        read(tmp_path, LONG[["Symbol", "Date", "Close"]].to_csv(index=False) + last_line)


def test_a_refusal_names_the_row(tmp_path):
    rows = LONG.astype({"Close": object})
    rows.loc[7, "Close"] = "halted"
    with pytest.raises(
        DataError, match="'halted'.*missing. It is in row 8 of the data, at 2001-01-10"
    ):
        read(tmp_path, rows.to_csv(index=False))
