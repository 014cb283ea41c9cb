"""Splits, dividends, padding and last rows: prices that are not what they seem."""

import numpy as np
import pandas as pd
import pytest

from tests.sources.daily import build_prices, quotes, save, source_audit
from tests.sources.helpers import assert_same_panel, at, write
from twopass.sources import format_audit

DAYS = pd.bdate_range("2001-01-01", "2001-12-31", name="Date")
SPLITS = {"2001-03-14": 3 / 2, "2001-05-01": 1 / 10, "2001-07-31": 5 / 4, "2001-10-10": 7}
DIVIDENDS = {"2001-02-07": 0.02, "2001-06-12": 0.08, "2001-10-10": 0.01}
RATIOS = [
    "close / highest(high_close, 3)",
    "100 * (close - lag(close, 1)) / lag(close, 1)",
    "growth(close, 2)",
    "log(close) - log(lag(close, 2))",
    "std(log(close), 3)",
    "close > mean(close, 3)",
    "close - lag(close, 1) > 0",
    "(close / high_close) ** 2 * daily_sd",
]
LEVELS = ["close", "high_close", "lowest(close, 2)", "log(lag(close, 1))", "dollar_volume"]


def stock(splits=SPLITS) -> pd.DataFrame:
    """A stock's days as traded. "smooth" is free of splits, and "total" of dividends too."""
    smooth = quotes(3, DAYS)["Close"]
    split = pd.Series({pd.Timestamp(day): x for day, x in splits.items()}).reindex(DAYS).fillna(1)
    paid = pd.Series({pd.Timestamp(d): x for d, x in DIVIDENDS.items()}).reindex(DAYS).fillna(0)
    close = smooth / split.cumprod()
    total = smooth * (1 + paid).cumprod()
    columns = {"Close": close, "Volume": 1000 * split.cumprod(), "smooth": smooth}
    columns |= {"total": total / total.iloc[-1] * close.iloc[-1]}
    return pd.DataFrame(columns | {"split": split, "dividend": paid * close})


STOCK = stock()
TRADED = STOCK[["Close", "Volume"]]
FILES = {
    "two closes": TRADED.assign(adjClose=STOCK["total"]),
    "all columns": TRADED.assign(
        adjClose=STOCK["total"], splitFactor=STOCK["split"], divCash=STOCK["dividend"]
    ),
    "events": TRADED.assign(split_ratio=STOCK["split"], dividend=STOCK["dividend"]),
    "inverse splits": TRADED.assign(
        AdjustmentFactor=1 / STOCK["split"], Dividend=STOCK["dividend"]
    ),
    "written out": TRADED.assign(
        Split=[f"{20 * x:g}:20" if x != 1 else "" for x in STOCK["split"]],
        Dividends=STOCK["dividend"].replace(0, np.nan),
    ),
    "running factor": TRADED.assign(adj_factor=3 * STOCK["total"] / STOCK["Close"]),
    "factor and dividends": TRADED.assign(
        adj_factor=STOCK["total"] / STOCK["Close"], dividend=STOCK["dividend"]
    ),
}


def imported(folder, frame, columns=(), keys="", top=""):
    save(folder, {"A": frame})
    return build_prices(folder, keys=keys, columns=columns, top=top)


@pytest.mark.parametrize("file", FILES)
def test_ratios_are_free_of_splits_and_levels_are_as_traded(tmp_path, file):
    values = imported(tmp_path, FILES[file], [*RATIOS, *LEVELS])
    smooth = imported(
        tmp_path, pd.DataFrame({"Close": STOCK["smooth"], "Adj Close": STOCK["total"]}), RATIOS
    )
    assert_same_panel(values.sel(characteristic=RATIOS), smooth)
    traded = imported(tmp_path, TRADED, LEVELS)["characteristics"]
    assert values["characteristics"].sel(characteristic=LEVELS).equals(traded)
    total = STOCK["total"].resample("MS").last().pct_change()[1:]
    np.testing.assert_allclose(values["returns"][:-1, 0], total, rtol=1e-9)
    high = STOCK.loc["2001-09":"2001-11", "smooth"]
    assert at(values, RATIOS[0], "A", "2001-12") == pytest.approx(high.iloc[-1] / high.max())
    assert "ratios of prices are freed: 4 (A on 2001-03-14; A on 2001-05" in format_audit(values)


@pytest.mark.parametrize("columns", [["total"], ["split", "dividend"]])
def test_a_later_split_moves_nothing_earlier(tmp_path, columns):
    panels = []
    for splits in ({"2001-03-14": 2}, {"2001-03-14": 2, "2001-09-04": 10}):
        frame = stock(splits)[["Close", "Volume", *columns]].rename(columns={"total": "Adj Close"})
        screen = f'screens = ["close > {frame["Close"][:"2001-08"].median()}"]'
        panels.append(imported(tmp_path, frame, [*RATIOS, *LEVELS], top=screen))
    without, with_split = (panel.sel(time=slice(None, "2001-09")) for panel in panels)
    assert 0 < without["eligible"].sum() < without["eligible"].size
    assert_same_panel(without, with_split)
    assert not panels[1]["eligible"].sel(time=slice("2001-10", None)).any()


def test_a_ratio_with_another_sources_shares_keeps_its_prices_as_traded(tmp_path):
    shares = STOCK["split"].cumprod().resample("MS").last().rename("shares")
    shares.to_frame().assign(id="A").to_csv(tmp_path / "t.csv")
    source = '[sources.t]\nkind = "table"\nfile = "t.csv"\nasset = "id"\nlag = 1'
    panel = imported(tmp_path, FILES["events"], ["growth(close * shares, 1)"], source)
    growth = STOCK["smooth"].resample("MS").last().pct_change()
    np.testing.assert_allclose(panel["characteristics"].values.ravel(), growth, rtol=1e-9)


def test_a_close_that_is_adjusted_already_is_not_adjusted_again(tmp_path):
    plain = pd.DataFrame({"Close": STOCK["total"]})
    splits = STOCK["split"].replace(1, 0)
    history = plain.assign(Dividends=STOCK["dividend"], **{"Stock Splits": splits})
    history.loc["2001-08-15", "Stock Splits"] = 1.05
    expected = imported(tmp_path, plain, RATIOS)
    for frame in (history, plain.assign(split=STOCK["split"]), plain.assign(Dividend=1.5)):
        panel = imported(tmp_path, frame, RATIOS)
        assert panel.equals(expected)
    assert "sources.p.dividend: 1 (Dividend)" in format_audit(panel)


def test_keys_name_unusual_columns_and_an_event_without_a_price_counts_next(tmp_path):
    frame = TRADED.assign(Teilung=STOCK["split"], Ausschuettung=STOCK["dividend"])
    frame.loc["2001-03-14", "Close"] = np.nan
    panel = imported(tmp_path, frame, keys='split = "Teilung"\ndividend = "Ausschuettung"')
    assert_same_panel(panel, imported(tmp_path, FILES["two closes"]))


def test_a_large_dividend_and_a_wrong_adjusted_close_are_no_splits(tmp_path):
    frame = pd.DataFrame({"Close": STOCK["smooth"], "Adj Close": STOCK["smooth"]})
    frame.loc["2001-04-10":, "Close"] /= 1.27
    frame.loc["2001-08-10":, "Adj Close"] *= 2
    panel = imported(tmp_path, frame, RATIOS[:1])
    unadjusted = imported(tmp_path, frame[["Close"]], RATIOS[:1])
    assert panel["characteristics"].equals(unadjusted["characteristics"])
    assert "sources.p.split: 2 (A on 2001-04-10; A on 2001-08-10)" in format_audit(panel)


def test_a_part_without_adjusted_closes_joins_one_with_them(tmp_path):
    close = STOCK[["smooth"]].set_axis(["Close"], axis=1)
    save(tmp_path, {"A": close[:100].assign(Adjusted=close["Close"] / 2), "A (1)": close[100:]})
    joined = build_prices(tmp_path, columns=RATIOS)
    write(tmp_path / "A.csv", close.to_csv())
    assert_same_panel(joined, build_prices(tmp_path, "A.csv", columns=RATIOS))


@pytest.mark.parametrize("days", [DAYS, DAYS[::5], DAYS[DAYS.to_series().dt.month.diff(-1) != 0]])
def test_a_final_run_of_equal_prices_is_warned_of_and_can_be_ended(tmp_path, days):
    table = pd.DataFrame({ticker: quotes(i, days)["Close"] for i, ticker in enumerate("ABC")})
    table.loc["2001-06":, "A"] = np.nan
    table.loc["2001-03":"2001-07", "B"] = 19.5
    write(tmp_path / "ended.csv", table.to_csv())
    write(tmp_path / "padded.csv", table.ffill().to_csv())
    text = format_audit(build_prices(tmp_path, "padded.csv", columns=[]))
    assert "set sources.p.padded = true to end them there: 1 (A on 2001-05" in text
    panel = build_prices(tmp_path, "padded.csv", "padded = true", ["close"])
    assert panel.equals(build_prices(tmp_path, "ended.csv", columns=["close"]))
    assert (
        source_audit(panel)["dropped"]["repeating a ticker's last price"] == table["A"].isna().sum()
    )


@pytest.mark.parametrize("months", [2, 11])
@pytest.mark.parametrize(("day", "counts"), [(1, 0), (4, 0), (20, 0), (30, 1)])
def test_a_last_row_early_in_a_month_is_no_month(tmp_path, months, day, counts):
    ends = pd.date_range(end="2001-09-30", periods=months, freq="BME")
    panel = imported(tmp_path, quotes(0, ends.append(pd.DatetimeIndex([f"2001-10-{day}"]))))
    assert panel["returns"].count() == months - 1 + counts
