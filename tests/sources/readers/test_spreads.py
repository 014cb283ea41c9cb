"""The column `spread` against the package of EDGE's authors, on trades with a known spread."""

import bidask
import numpy as np
import pandas as pd
import pytest

from tests.sources.daily import build_prices, save
from tests.sources.helpers import write
from twopass.errors import DataError
from twopass.sources import format_audit

DAYS = pd.bdate_range("2001-01-01", "2001-04-30", name="Date")
PRICES = ["Open", "High", "Low", "Close"]


def bars(seed=0, spread=0.02, trades=30, days=DAYS) -> pd.DataFrame:
    """Days of trades at the bid or the ask, in cents. A day without one repeats the last price."""
    rng = np.random.default_rng(seed)
    value = 20.0
    last = value
    rows = []
    for count in rng.poisson(trades, len(days)):
        values = value * np.exp(rng.normal(0, 0.01 / np.sqrt(trades), count + 1).cumsum())
        prices = (values[1:] * (1 + spread / 2 * rng.choice([-1, 1], count))).tolist() or [last]
        value, last = values[-1], prices[-1]
        rows.append([prices[0], max(prices), min(prices), last, last])
    return pd.DataFrame(rows, days, [*PRICES, "Adj Close"]).round(2)


def by_authors(frame: pd.DataFrame) -> list[float]:
    months = frame[PRICES].groupby(frame.index.to_period("M"))
    return [bidask.edge(*days.to_numpy().T) for _, days in months]


def imported(folder, file="prices", keys="") -> pd.DataFrame:
    panel = build_prices(folder, file, keys, columns=["spread"], top='cost = "spread / 2"')
    spreads = panel["characteristics"].sel(characteristic="spread", drop=True)
    np.testing.assert_array_equal(2 * panel["cost"], spreads)
    return spreads.to_pandas()


def spreads_of(folder, frame, keys="") -> pd.Series:
    save(folder, {"A": frame})
    return imported(folder, keys=keys)["A"]


MARKET = {"A": bars(1), "B": bars(2, trades=1.5), "C": bars(3, spread=0)}
STACKED = pd.concat(MARKET, axis=1, names=["Ticker", "Price"])
LONG = pd.concat(MARKET, names=["Symbol"]).reset_index()


def each(change):
    return lambda folder: [change(f, t).to_csv(folder / f"{t}.csv") for t, f in MARKET.items()]


LAYOUTS = {
    "yahoo": each(lambda f, t: f),
    "newest first": each(lambda f, t: f[::-1]),
    "stooq": each(lambda f, t: f[PRICES].rename(columns=lambda name: f"<{name.upper()}>")),
    "quantmod": each(lambda f, t: f[PRICES].add_prefix(f"{t}.")),
    "all adjusted": each(lambda f, t: f[PRICES].add_prefix("adj")),
    "stacked": lambda d: STACKED.swaplevel(axis=1).sort_index(axis=1).to_csv(d / "all.csv"),
    "by ticker": lambda d: STACKED.to_parquet(d / "all.parquet"),
    "long": lambda d: LONG.sample(frac=1, random_state=0).to_csv(d / "all.csv", index=False),
    "in two parts": lambda d: [
        f.to_csv(d / f"{late}.csv") for late, f in LONG.groupby(LONG["Date"] > "2001-02-14")
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_authors_estimate(tmp_path, layout):
    (tmp_path / "prices").mkdir()
    LAYOUTS[layout](tmp_path / "prices")
    expected = pd.DataFrame({ticker: by_authors(frame) for ticker, frame in MARKET.items()})
    assert expected.notna().all(axis=None)
    np.testing.assert_allclose(imported(tmp_path), expected, rtol=1e-9)


def test_the_true_spread_is_found(tmp_path):
    frame = bars(days=pd.bdate_range("2001-01-01", "2003-12-31", name="Date"))
    assert spreads_of(tmp_path, frame).mean() == pytest.approx(0.02, rel=0.05)


def test_splits_and_dividends_are_no_spread(tmp_path):
    traded = bars()
    for day, ratio in (("2001-01-16", 1 / 2), ("2001-02-13", 0.97), ("2001-03-01", 10)):
        traded.loc[day:, PRICES] *= ratio
    np.testing.assert_allclose(spreads_of(tmp_path, traded), by_authors(bars()), rtol=1e-9)


def test_the_rounding_of_adjusted_closes_is_no_spread(tmp_path):
    frame = bars(trades=1.5)
    frame["Adj Close"] = (frame["Close"] / 17).round(2)
    np.testing.assert_allclose(spreads_of(tmp_path, frame), by_authors(frame), rtol=1e-9)


@pytest.mark.parametrize("ratio", [2 / 3, 10])
def test_a_jump_is_taken_for_a_split_only_without_an_adjusted_close(tmp_path, ratio):
    frame = bars()
    frame.loc["2001-01-15":] *= ratio
    np.testing.assert_allclose(spreads_of(tmp_path, frame), by_authors(frame), rtol=1e-9)
    parted = frame.reindex(DAYS.union([pd.Timestamp("2001-01-14")]))
    np.testing.assert_allclose(spreads_of(tmp_path, frame[PRICES]), by_authors(parted), rtol=1e-9)


def test_impossible_prices_count_as_missing(tmp_path):
    frame = bars().drop(DAYS[[5, 6]])
    cleaned = frame.copy()
    faults = [(2, "Open", 0), (9, "Open", 99), (25, "Low", 0), (30, "High", np.nan)]
    for row, name, value in faults:
        frame.loc[DAYS[row], name] = value
        cleaned.loc[DAYS[row], name] = np.nan
    frame.loc[DAYS[50], "High"] = 1
    cleaned.loc[DAYS[50]] = np.nan
    np.testing.assert_allclose(spreads_of(tmp_path, frame), by_authors(cleaned), rtol=1e-9)
    audit = format_audit(build_prices(tmp_path, columns=["spread"]))
    assert "outside their range, and is not used for spread: 2 (A: 2)" in audit


def test_months_that_cannot_tell_have_no_spread(tmp_path):
    frame = bars(days=pd.bdate_range("2001-01-01", "2001-05-31", name="Date"))
    frame.loc["2001-02", PRICES] = frame.loc["2001-02", ["Close"] * 4].to_numpy()
    frame.loc["2001-03-01":"2001-03-07", PRICES[:3]] *= 1.1
    frame = frame.drop(DAYS[1:14])
    assert spreads_of(tmp_path, frame).isna().tolist() == [True, True, True, False, False]
    with_ten = spreads_of(tmp_path, frame, "min_days = 10")
    assert with_ten.iloc[0] == pytest.approx(by_authors(frame)[0])


def test_files_without_ranges(tmp_path):
    save(tmp_path, MARKET | {"D": bars()[["Close"]]})
    panel = build_prices(tmp_path, columns=[], top='cost = "spread / 2"')
    assert panel.drop_vars("cost").equals(build_prices(tmp_path, columns=[]))
    assert panel["cost"].count("time").values.tolist() == [4, 4, 4, 0]
    assert "no spread for 1 of 4 tickers (D)" in format_audit(panel)

    STACKED.xs("Close", axis=1, level=1).to_csv(tmp_path / "wide.csv")
    bars().rename(columns={"Open": "First"}).to_csv(tmp_path / "A.csv")
    for file in ("wide.csv", "A.csv"):
        with pytest.raises(DataError, match="needs each day's open, high and low.*sources.p.open"):
            imported(tmp_path, file)
    np.testing.assert_allclose(
        imported(tmp_path, "A.csv", 'open = "first"')["A"], by_authors(bars())
    )


def test_a_range_on_another_scale_than_the_close_is_refused(tmp_path):
    frame = bars().drop(columns="Close")
    frame["Adj Close"] *= 0.9
    with pytest.raises(DataError, match="gives no spread.*If only the close is adjusted"):
        spreads_of(tmp_path, frame)


def test_the_bare_name_still_means_another_sources_spread(tmp_path):
    save(tmp_path, MARKET)
    write(tmp_path / "t.csv", "date,spread\n" + "".join(f"2001-0{m},{m}\n" for m in range(1, 5)))
    other = '[sources.t]\nkind = "table"\nfile = "t.csv"\nlag = 1'
    top = 'instruments = ["spread"]\ncost = "p.spread / 2"'
    panel = build_prices(tmp_path, keys=other, columns=[], top=top)
    assert panel["instruments"].values.ravel().tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(2 * panel["cost"].sel(asset="A"), by_authors(MARKET["A"]))


def test_text_in_an_open_costs_only_that_price(tmp_path):
    frame = bars().astype({"Open": object})
    frame.loc[DAYS[9], "Open"] = "halted"
    cleaned = bars()
    cleaned.loc[DAYS[9], "Open"] = np.nan
    np.testing.assert_allclose(spreads_of(tmp_path, frame), by_authors(cleaned), rtol=1e-9)
    audit = format_audit(build_prices(tmp_path, columns=["spread"]))
    assert "read as missing: 1 ('halted' in the column Open of A.csv)" in audit
