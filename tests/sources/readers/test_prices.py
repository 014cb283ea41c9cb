"""Daily prices give the same months in every layout, and their faults are named."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import twopass
from tests.sources.daily import DAYS, MARKET, build_prices, by_hand, quotes, save, source_audit
from tests.sources.helpers import assert_same_panel, at, write
from twopass.errors import DataError
from twopass.sources import format_audit, limits

STACKED = pd.concat(MARKET, axis=1, names=["Ticker", "Price"])
LONG = pd.concat(MARKET, names=["Symbol"]).reset_index()


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("yahoo")
    save(folder)
    return build_prices(folder)


def test_each_column_equals_a_slow_transcription(tmp_path):
    save(tmp_path)
    names = list(by_hand(MARKET["NA"]))
    panel = build_prices(tmp_path, columns=names)
    assert list(panel["asset"].values) == list(MARKET)
    assert (panel.attrs["audit"]["start"], panel.attrs["audit"]["end"]) == ("2001-02", "2001-05")
    for ticker, frame in MARKET.items():
        months, own = by_hand(frame), panel.sel(asset=ticker)
        np.testing.assert_allclose(own["returns"][:4], months["ret"][1:5], rtol=1e-12)
        np.testing.assert_allclose(own["characteristics"], months[:5], rtol=1e-9)
    assert source_audit(panel)["dropped"] == {"in a month that is covered only in part": 24}
    assert "dividends" not in format_audit(panel)


def _each(write_one, suffix=".csv"):
    def write_all(folder):
        for ticker, frame in MARKET.items():
            write_one(frame, ticker, folder / f"{ticker}{suffix}")

    return write_all


def _zip(folder):
    with zipfile.ZipFile(folder / "all.zip", "w") as archive:
        for ticker, frame in MARKET.items():
            archive.writestr(
                f"../../stocks/{ticker}.csv.gz", gzip.compress(frame.to_csv().encode())
            )
        archive.writestr("__MACOSX/stocks/._NA.csv", "junk")
        archive.writestr("README.txt", "About these files")


LAYOUTS = {
    "newest first": _each(lambda f, t, p: f[::-1].to_csv(p)),
    "history": _each(lambda f, t, p: f.tz_localize("Asia/Tokyo").to_csv(p)),
    "german": _each(lambda f, t, p: f.to_csv(p, sep=";", decimal=",", date_format="%d.%m.%Y")),
    "parquet": _each(lambda f, t, p: f.tz_localize("Europe/Paris").to_parquet(p), ".parquet"),
    "quantmod": _each(
        lambda f, t, p: (
            f.rename(columns={"Adj Close": "Adjusted"})
            .add_prefix(f"{t}.")
            .rename_axis("")
            .to_csv(p)
        )
    ),
    "download": _each(lambda f, t, p: STACKED[[t]].swaplevel(axis=1).to_csv(p)),
    "stacked": lambda d: STACKED.swaplevel(axis=1).sort_index(axis=1).to_csv(d / "all.csv"),
    "by ticker": lambda d: STACKED.to_csv(d / "all.csv"),
    "unnamed levels": lambda d: STACKED.rename_axis(columns=[None, None]).to_csv(d / "all.csv"),
    "index reset": lambda d: (
        STACKED.swaplevel(axis=1).reset_index().to_csv(d / "a.csv", index=False)
    ),
    "merged cells": lambda d: STACKED.to_excel(d / "all.xlsx"),
    "stacked parquet": lambda d: STACKED.to_parquet(d / "all.parquet"),
    "long": lambda d: LONG.sample(frac=1, random_state=0).to_csv(d / "all.csv", index=False),
    "by month": lambda d: [
        f.to_csv(d / f"{m}.csv") for m, f in LONG.groupby(LONG["Date"].dt.month)
    ],
    "zip": _zip,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_panel(tmp_path, expected, layout):
    (tmp_path / "prices").mkdir()
    LAYOUTS[layout](tmp_path / "prices")
    before = set(tmp_path.parent.rglob("stocks"))
    panel = build_prices(tmp_path, "prices/*" if layout == "zip" else "prices")
    assert_same_panel(panel, expected)
    assert source_audit(panel)["rows_read"] == len(LONG)
    assert set(tmp_path.parent.rglob("stocks")) == before


def test_stooq_and_wide_tables_say_that_dividends_may_be_missing(tmp_path, expected):
    for ticker, frame in MARKET.items():
        rows = [f"{ticker},D,{d:%Y%m%d},000000,1,{p},5" for d, p in frame["Adj Close"].items()]
        header = "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>"
        write(tmp_path / "stooq" / f"{ticker.lower()}.us.txt", "\n".join([header, *rows]))
    STACKED.xs("Adj Close", axis=1, level=1).to_csv(tmp_path / "wide.csv")
    keys = {"stooq": 'adjusted_close = "<close>"', "wide.csv": 'wide = "adjusted_close"'}
    for file, key in keys.items():
        panel = build_prices(tmp_path, file, columns=[])
        np.testing.assert_allclose(panel["returns"], expected["returns"])
        assert "3 of 3 tickers (BRK.B; NA; TRUE), so dividends are missing" in format_audit(panel)
        assert "dividends" not in format_audit(build_prices(tmp_path, file, key, []))


def test_returns_never_pass_for_prices(tmp_path):
    STACKED.xs("Close", axis=1, level=1).pct_change().to_csv(tmp_path / "wide.csv")
    with pytest.raises(DataError, match="are negative. If they are returns"):
        build_prices(tmp_path, "wide.csv")


def test_fields_never_pass_for_tickers(tmp_path):
    MARKET["NA"].rename(columns={"Close": "Settle"}).drop(columns="Adj Close").to_csv(
        tmp_path / "a.csv"
    )
    with pytest.raises(DataError, match="no column of closing prices.*sources.p.close"):
        build_prices(tmp_path, "a.csv")
    assert list(build_prices(tmp_path, "a.csv", 'close = "settle"')["asset"].values) == ["a"]


def test_a_failure_keeps_its_last_return_and_a_gap_gives_none(tmp_path):
    failing, halted = quotes(7, DAYS[DAYS <= "2001-04-10"]), quotes(8, DAYS[DAYS.month != 3])
    failing.loc["2001-04-10", ["Close", "Adj Close"]] = 0.5
    save(tmp_path, MARKET | {"FAIL": failing, "HALT": halted})
    panel = build_prices(tmp_path)
    loss = 0.5 / failing.loc["2001-03-30", "Adj Close"] - 1
    assert at(panel, "returns", "FAIL", "2001-04") == pytest.approx(loss)
    assert np.isnan(panel["returns"].sel(asset="HALT").values[:4]).tolist() == [0, 1, 1, 0]
    text = format_audit(panel)
    assert "last price: 1 (FAIL on 2001-04-10)" in text and "1 (HALT in 2001-04)" in text


def test_one_later_download_does_not_make_failures_of_the_others(tmp_path):
    later = quotes(9, pd.bdate_range("2001-01-01", "2001-07-31"))
    save(tmp_path, {f"T{i}": quotes(i) for i in range(5)} | {"LATER": later})
    panel = build_prices(tmp_path)
    assert panel["returns"].sel(time="2001-06").count() == 1
    assert "5 tickers, most of their month's, stop around 2001-06-12" in format_audit(panel)


@pytest.mark.parametrize(
    ("last_day", "end"),
    [
        ("2002-03-27", "2002-02"),
        ("2002-03-28", "2002-03"),  # before Good Friday
        ("2002-06-28", "2002-06"),  # before a weekend
        ("2002-09-27", "2002-08"),
        ("2002-12-30", "2002-12"),  # this market is shut on the 31st
        ("2004-05-28", "2004-04"),  # and open on the last Monday of May
    ],
)
def test_the_last_month_counts_only_if_no_trading_day_is_left(tmp_path, last_day, end):
    days = pd.bdate_range("1999-06-01", last_day)
    shut = pd.to_datetime(["2000-04-21", "2001-04-13", "1999-12-31", "2001-12-31"])
    save(tmp_path, {"A": quotes(0, days.difference(shut))})
    assert build_prices(tmp_path).attrs["audit"]["end"] == end


def test_bad_files_are_named_and_counted_and_the_rest_is_read(tmp_path, expected):
    save(tmp_path)
    text = MARKET["NA"].to_csv()
    bad = {"EMPTY": "", "HEAD": text[:33], "CUT": text[:-20], "PAGE": "<html>Too many requests"}
    for name, content in bad.items():
        write(tmp_path / "prices" / f"{name}.csv", content)
    (tmp_path / "prices" / "PACKED.csv.gz").write_bytes(gzip.compress(text.encode())[:500])
    (tmp_path / "prices" / "ZIPPED.zip").write_bytes(b"PK\x03\x04" + bytes(99))
    write(tmp_path / "prices" / "notes.md", "")
    panel = build_prices(tmp_path)
    assert_same_panel(panel, expected)
    files = source_audit(panel)["files"]
    assert (files["read"], files["empty"], files["ignored"]) == (
        3,
        ["EMPTY.csv", "HEAD.csv"],
        ["notes.md"],
    )
    assert list(files["unreadable"]) == ["CUT.csv", "PACKED.csv.gz", "PAGE.csv", "ZIPPED.zip"]
    assert all(name in format_audit(panel) for name in [*bad, "PACKED", "ZIPPED"])
    with pytest.raises(DataError, match="No file of P.* can be read.*PACKED"):
        build_prices(tmp_path, "prices/P*")
    with pytest.raises(DataError, match="no files of prices"):
        build_prices(tmp_path, "prices/Q*")


def test_two_files_for_one_ticker(tmp_path, expected):
    save(tmp_path, MARKET | {"NA (1)": quotes(5)})
    with pytest.raises(DataError, match=r"two files for the ticker 'NA': NA \(1\).csv and NA.csv"):
        build_prices(tmp_path)
    panel = build_prices(tmp_path, keys='duplicates = "last"')
    assert_same_panel(panel, expected)
    assert source_audit(panel)["dropped"]["in another file for the same ticker"] == len(DAYS)


def test_tables_that_overlap_must_agree_or_the_last_wins(tmp_path, expected):
    (tmp_path / "prices").mkdir()
    LONG.assign(Volume=1).to_csv(tmp_path / "prices" / "1.csv")
    LONG.to_csv(tmp_path / "prices" / "2.csv")
    with pytest.raises(DataError, match="two rows for 'BRK.B' on 2001-01-01.*'volume'"):
        build_prices(tmp_path)
    assert_same_panel(build_prices(tmp_path, keys='duplicates = "last"'), expected)


def test_impossible_prices_are_left_out_and_suspect_ones_listed_and_kept(tmp_path):
    odd = MARKET["NA"].astype(float)
    odd.loc["2001-02-28", "Adj Close"], odd.loc["2001-03-05", "Close"] = -3, 0
    odd.loc["2001-03-06"] = np.nan
    odd.loc["2001-04-30", ["Close", "Adj Close"]] *= 100
    save(tmp_path, MARKET | {"NA": odd} | {f"T{i}": quotes(i) for i in range(3)})
    panel = build_prices(tmp_path, columns=["suspect"])
    prices, audit = odd["Adj Close"], source_audit(panel)
    assert at(panel, "returns", "NA", "2001-02") == prices["2001-02-27"] / prices["2001-01-31"] - 1
    assert at(panel, "returns", "NA", "2001-04") > 50
    assert audit["dropped"]["no price"] == 1 and "NA: 2, first on 2001-02-28" in format_audit(panel)
    listed = {s["day"]: s["reason"] for s in audit["suspect_prices"]["largest"]}
    assert listed == {
        "2001-04-30": "a move of fourfold or more",
        "2001-05-01": "undoes the day before's move",
    }
    assert panel["characteristics"].sel(asset="NA").values.ravel().tolist() == [0, 0, 0, 1, 1]


def test_an_archive_that_unpacks_too_far_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREELY_UNPACKED_BYTES", 100_000)
    with zipfile.ZipFile(tmp_path / "p.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.csv", "Date,Close\n" + "2001-01-01,1\n" * 100_000)
    with pytest.raises(DataError, match="Unpacked bytes of p.zip: 1,300,011 is over the limit"):
        build_prices(tmp_path, "p.zip")


def test_later_prices_move_nothing_that_was_known(tmp_path):
    names = [*by_hand(MARKET["NA"]), "suspect"]
    save(tmp_path)
    whole = build_prices(tmp_path, columns=names)
    save(tmp_path, {ticker: frame[:"2001-03-31"] for ticker, frame in MARKET.items()})
    early = build_prices(tmp_path, columns=names)
    assert early["characteristics"].equals(whole["characteristics"][:3])


def test_the_template_imports_a_folder_as_it_is(tmp_path):
    days = pd.bdate_range("1995-01-01", "2004-12-31")
    save(tmp_path, {f"T{i}": quotes(i, days) for i in range(12)})
    recipe = write(tmp_path / "recipe.toml", twopass.recipe_template("prices"))
    panel = twopass.import_panel(recipe, tmp_path / "panel.zarr")
    assert list(panel["factor"].values) == ["market", "momentum"]
    assert panel.attrs["provenance"]["files"][0]["files"] == 12
    assert "No risk-free rate" in panel.attrs["caveat"]


def test_monthly_bars_and_a_failed_ticker_in_a_wide_table(tmp_path, expected):
    bars = STACKED.xs("Adj Close", axis=1, level=1).resample("MS").last().assign(GONE=np.nan)
    bars.rename(index={bars.index[-1]: DAYS[-1]}).to_csv(tmp_path / "bars.csv")
    panel = build_prices(tmp_path, "bars.csv", columns=[])
    np.testing.assert_allclose(panel["returns"], expected["returns"])
    assert "Tickers without any price: 1 (GONE in bars.csv)" in format_audit(panel)
