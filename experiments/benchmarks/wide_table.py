"""A simulated table of the shape of Gu, Kelly and Xiu's, and the plain script to compare with.

    python -m experiments.benchmarks.wide_table write FOLDER N_STOCKS
    python -m experiments.benchmarks.wide_table script FOLDER

Stocks live for about eleven of the 60 years, so 30,000 of them give about 3.9 million rows.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

MONTHS = np.arange("1960-01", "2020-01", dtype="datetime64[M]").astype(str)
CHARACTERISTICS = [f"c{number}" for number in range(1, 95)]
FIRST_TEST_MONTH = "1990-01"

_RECIPE = """factors = ["market", "size", "value"]
returns = { formula = "ret", excess = true }
columns = { take = ["c*"] }

[sources]
stocks = { kind = "table", file = "stocks.parquet", asset = "id", units = "decimal", lag = 1 }
factors = { kind = "table", file = "factors.csv", units = "decimal" }
"""


def write_table(folder: Path, n_stocks: int) -> None:
    """Write stocks.parquet, factors.csv and recipe.toml."""
    rng = np.random.default_rng(21)
    listing = rng.integers(-60, len(MONTHS) - 12, n_stocks)
    delisting = listing + np.minimum(12 + rng.exponential(150, n_stocks), 600)
    months = np.arange(len(MONTHS))
    stock, month = np.nonzero((listing[:, None] <= months) & (months < delisting[:, None]))
    characteristics = rng.standard_normal((len(stock), len(CHARACTERISTICS)), np.float32) / 2
    characteristics += rng.standard_normal((n_stocks, len(CHARACTERISTICS)), np.float32)[stock]
    factors = rng.normal(0.005, 0.04, (len(MONTHS), 3))
    loadings = np.array([1, 0.3, 0.3]) * (1 + characteristics[:, :3] / 5)
    errors = 0.092 * rng.standard_t(5, len(stock))
    table = pd.DataFrame(characteristics, columns=CHARACTERISTICS)
    table.insert(0, "id", stock + 1)
    table.insert(1, "date", MONTHS[month])
    table.insert(2, "ret", np.clip((loadings * factors[month]).sum(axis=1) + errors, -0.95, None))
    table.to_parquet(folder / "stocks.parquet")
    series = pd.DataFrame(factors, pd.Index(MONTHS, name="date"), ["market", "size", "value"])
    series.to_csv(folder / "factors.csv")
    (folder / "recipe.toml").write_text(_RECIPE)


def plain_script(folder: Path) -> float:
    """The squared errors of Fama-MacBeth forecasts with yearly refits, without twopass."""
    table = pd.read_parquet(folder / "stocks.parquet")
    characteristics = table[CHARACTERISTICS].to_numpy()
    all_returns = table["ret"].to_numpy()
    history = []
    mean_slopes = None
    squared_errors = 0.0
    for date, rows in sorted(table.groupby("date").indices.items()):
        regressors = np.column_stack([np.ones(len(rows)), characteristics[rows]])
        returns = all_returns[rows]
        if date >= FIRST_TEST_MONTH and date.endswith("-01"):
            mean_slopes = np.mean(history, axis=0)
        if mean_slopes is not None:
            squared_errors += np.sum((returns - regressors @ mean_slopes) ** 2)
        history.append(np.linalg.solve(regressors.T @ regressors, returns @ regressors))
    return squared_errors


if __name__ == "__main__":
    if sys.argv[1] == "write":
        write_table(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        print(plain_script(Path(sys.argv[2])))
