"""Transforms, screens and ranks against pandas and SciPy, on a panel with gaps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.sources.helpers import MONTHS, assert_same_panel
from twopass.errors import SettingsError
from twopass.sources import panel_from_frames

TIME = MONTHS[:31]
FACTOR = pd.Series(np.random.default_rng(1).normal(0, 0.04, 96), MONTHS, name="f")


def random_table(seed):
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([list("abcdefghij"), TIME[:-1]], names=["id", "date"])
    frame = frame.to_frame(index=False)
    frame["ret"] = rng.normal(0, 0.1, len(frame))
    frame["x"] = np.where(rng.random(len(frame)) < 0.05, np.nan, rng.integers(0, 9, len(frame)))
    frame["exchange"] = rng.choice(["NYSE", "Amex", "OTC"], len(frame))
    return frame.sample(frac=0.9, random_state=seed)


def make(table, **options):
    usual = {
        "asset": "id",
        "units": "decimal",
        "excess": True,
        "lag": 1,
        "ranks": {"scale": "none"},
    }
    return panel_from_frames(table, FACTOR, **usual | options)


def month_before(table, column):
    return table.pivot(index="date", columns="id", values=column).reindex(TIME).shift(1)


TABLE = random_table(0)
X, RET, EXCHANGE = (month_before(TABLE, name) for name in ("x", "ret", "exchange"))
LISTED = RET.notna()
EXPECTED = {
    "-x ** 2 / 4 + 1": -(X**2) / 4 + 1,
    "1 / x": 1 / X.where(X != 0),
    "log(x) + sqrt(abs(ret)) * exp(ret)": np.log(X.where(X > 0)) + RET.abs() ** 0.5 * np.exp(RET),
    "min(max(x, 2), 6)": X.clip(2, 6),
    "fill(x, ret)": X.fillna(RET),
    "known(x)": X.notna() * 1.0,
    "lag(x, 3)": X.shift(3),
    "growth(x + 1, 2)": (X + 1) / (X + 1).shift(2) - 1,
    "carry(lag(x, 1), 2)": X.shift(1).ffill(limit=2),
    "compound(ret, 4)": (1 + RET).rolling(4).apply(np.prod) - 1,
    "sum(x, 3)": X.rolling(3).sum(),
    "mean(x, 3)": X.rolling(3).mean(),
    "std(ret, 5)": RET.rolling(5).std(),
    "highest(x, 4) - lowest(x, 2)": X.rolling(4).max() - X.rolling(2).min(),
    "x - quantile(x, 0.3)": X.sub(X.quantile(0.3, axis=1), axis=0),
    "winsorize(ret, 0.2)": RET.clip(RET.quantile(0.2, axis=1), RET.quantile(0.8, axis=1), axis=0),
    "ret - mean(f, 6)": RET.sub(FACTOR.rolling(6).mean().shift(1)[TIME], axis=0),
    "2 < x <= 5": ((X > 2) & (X <= 5)).astype(float).where(X.notna()),
    "x not in [1, 2]": (~X.isin([1, 2])).astype(float).where(X.notna()),
    "x > 4 or ret > 0": ((X > 4) | (RET > 0)).astype(float).where(X.notna() | (RET > 0)),
    "exchange in ('nyse', 'AMEX')": EXCHANGE.isin(["NYSE", "Amex"]) * 1.0,
    "`exchange` != 'OTC'": (EXCHANGE != "OTC") * 1.0,
}


@pytest.fixture(scope="module")
def panel():
    return make(TABLE, characteristics=list(EXPECTED))


@pytest.mark.parametrize("formula", EXPECTED)
def test_transforms_follow_the_calendar(panel, formula):
    found = panel["characteristics"].sel(characteristic=formula)
    np.testing.assert_allclose(found, EXPECTED[formula].where(LISTED), atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').getcwd()",
        "x.__class__",
        "x[0]",
        "(lambda: x)()",
        "lag(x, -1)",
        "lag(x, 0.5)",
        "lag(x, x)",
        "lag(x)",
        "lag(x, months=1)",
        "mean(x, 100000)",
        "winsorize(x, 5)",
        "x + 'a'",
        "x is x",
        "x +",
        "3",
        "-" * 900 + "x",
    ],
)
def test_anything_else_is_refused(formula):
    with pytest.raises(SettingsError, match="characteristics.c = "):
        make(TABLE, characteristics={"c": formula})


SCALES = {
    "centered": lambda rank, n: (rank - 0.5) / n - 0.5,
    "uniform": lambda rank, n: rank / (n + 1),
    "symmetric": lambda rank, n: 2 * rank / (n + 1) - 1,
    "normal": lambda rank, n: stats.norm.ppf((rank - 0.5) / n),
}


@pytest.mark.parametrize(
    ("scale", "among", "ties"),
    [
        ("centered", "eligible", "average"),
        ("centered", "all", "average"),
        ("uniform", "complete", "min"),
        ("symmetric", "eligible", "max"),
        ("normal", "all", "average"),
    ],
)
def test_ranks(scale, among, ties):
    found = make(
        TABLE,
        characteristics=["lag(x, 2)", "x"],
        screens=["exchange != 'OTC'"],
        ranks={"scale": scale, "among": among, "ties": ties},
    )
    eligible = LISTED & (EXCHANGE != "OTC")
    members = {"eligible": eligible, "complete": eligible & X.notna(), "all": LISTED | True}[among]
    values = X.shift(2).where(members)
    rank, n = values.rank(axis=1, method=ties).to_numpy(), values.count(axis=1).to_numpy()[:, None]
    np.testing.assert_array_equal(found["eligible"], eligible)
    np.testing.assert_allclose(found["characteristics"][..., 0], SCALES[scale](rank, n), atol=1e-12)


@pytest.mark.parametrize("among", ["eligible", "complete", "all"])
@pytest.mark.parametrize("seed", range(3))
def test_no_formula_depends_on_later_rows_or_on_their_absence(seed, among):
    table, future = random_table(seed), random_table(seed + 100)
    t = TIME[12 + 5 * seed]
    future = future[(future["date"] >= t) & future["id"].isin(list("abcd"))]
    newcomer = future[future["id"] == "a"].assign(id="new")
    changed = pd.concat([table[table["date"] < t], future, newcomer])
    options = {
        "characteristics": [*EXPECTED, "fill(x, 0)"],
        "screens": ["fill(x, 9) >= quantile(x, 0.2)"],
        "market_cap": "x",
        "ranks": {"among": among},
    }
    known = ["characteristics", "eligible", "market_cap"]
    one, other = (make(rows, **options)[known] for rows in (table, changed))
    past = {"time": slice(None, str(t)), "asset": one["asset"]}
    assert_same_panel(one.sel(past), other.sel(past))


def test_start_and_end_only_cut_the_panel(panel):
    part = make(TABLE, characteristics=list(EXPECTED), start="1964-01", end="1964-06")
    assert_same_panel(part.isel(time=slice(-1)), panel.sel(time=slice("1964-01", "1964-06")))
    awaiting, same = part.isel(time=-1), panel.sel(time=pd.Timestamp("1964-07"))
    np.testing.assert_array_equal(awaiting["characteristics"], same["characteristics"])
    assert awaiting["returns"].isnull().all() and awaiting["factors"].isnull().all()


def test_a_return_is_lagged_even_where_the_other_columns_are_not():
    found = make(TABLE, characteristics=["ret", "x"], lag=0)["characteristics"][:-1]
    np.testing.assert_array_equal(found[..., 0], RET[:-1])
    np.testing.assert_array_equal(found[..., 1], X.shift(-1).where(LISTED)[:-1])


def test_returns_from_prices():
    prices = TABLE.assign(price=TABLE["ret"] + 1)
    found = make(prices, returns="growth(price, 1)")["returns"][:-1]
    np.testing.assert_allclose(found, ((RET.shift(-1) + 1) / (RET + 1) - 1)[:-1])


def test_the_audit_notes_a_leak_and_a_text_that_never_occurs():
    table = pd.concat(
        [random_table(seed).assign(id=lambda f, s=seed: f["id"] + str(s)) for seed in range(3)]
    )
    table["gain"] = table["ret"] + table["x"] / 100
    options = {"characteristics": ["gain"], "screens": ["exchange != 'Pink'"]}
    assert make(table, **options).attrs["audit"]["notes"] == []
    audit = make(table, lag=0, **options).attrs["audit"]
    assert audit["notes"][-1].startswith("Check the lag of gain")
    assert "The column exchange is never Pink." in audit["sources"]["assets"]["notes"]
