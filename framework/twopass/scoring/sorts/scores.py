"""The scores of portfolios that are sorted on the forecasts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.outputs import SIGNAL
from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.run_folder.section import Section
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, Topic, table
from twopass.scoring.months import Months, StrategyMonths
from twopass.scoring.portfolio.targets import CELL, each_series
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.sorts.portfolios import Market, sorted_portfolios
from twopass.scoring.statistics.performance import drawdown, sharpe_ratio
from twopass.scoring.statistics.significance import intercept_test

LONG_SHORT = "long-short"
WEIGHTINGS = ("equal", "value")

_PORTFOLIO = {**CELL_COLUMNS, "weighting": "text", "portfolio": "text"}
SORTS = Table(
    name="sorts",
    description="A portfolio sorted on the forecasts, over a test period.",
    columns={
        **_PORTFOLIO,
        "n": "count",
        "mean": "return",
        "sharpe": "ratio",
        "turnover": "ratio",
        "drawdown": "ratio",
        "net_mean": "return",
        "net_sharpe": "ratio",
        "mean_assets": "ratio",
        "n_missing": "count",
        "t_statistic": "ratio",
        "alpha": "return",
        "alpha_t_statistic": "ratio",
    },
)
SORT_RETURNS = Table(
    name="sort_returns",
    description="One month of a portfolio sorted on the forecasts.",
    columns={
        **_PORTFOLIO,
        "time": "text",
        "excess_return": "return",
        "traded": "ratio",
        "n_assets": "count",
        "n_missing": "count",
        "net_return": "return",
    },
)


class SortedPortfolios(Scorer):
    """Quantiles of the forecasts and their long-short spread, with equal and value weights."""

    tables = (SORTS, SORT_RETURNS)
    takes_signals = True
    topic = Topic(
        key="sorts",
        heading="Sorted portfolios",
        introduction="A strategy that gives all stocks one forecast has no sorts. Turnover is the "
        "share of a portfolio replaced each month, summed over both legs of a long-short one.",
        has_time_axis=True,
    )

    def measure(self, months: StrategyMonths) -> Monthly:
        market = months.shared.once(self._market)
        return sorted_portfolios(months.ranks, market, self.scoring.quantiles)

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        monthly = SORT_RETURNS.from_parts(
            cells.label(strategy) | _monthly_rows(figures, cells.stored.months, self.scoring.cost)
            for cells, strategy, figures in measured.each()
        )
        summaries = SORTS.from_rows(_summaries(monthly, measured.forecasts.factors))
        return {SORTS.name: summaries, SORT_RETURNS.name: monthly}

    @staticmethod
    def exhibits(section: Section) -> Iterator[Exhibit]:
        scoring = section.manifest.scoring
        note = (
            f"{scoring['quantiles']} quantiles, formed before each month's returns are known. "
            "Means are in percent a month, and Sharpe ratios annual. Net is after a cost of "
            f"{100 * scoring['cost']:g}% of what is traded, the first purchase aside. A holding "
            "whose return goes missing earns an excess return of "
            f"{100 * scoring['missing_return']:g}%. Months in which a portfolio is empty are left "
            "out."
        )
        if section.giving(SIGNAL):
            note += " A signal is sorted on its own stocks."
        about_alphas = (
            "In percent a month, before costs. Alpha is against all the panel's factors that cover "
            "the portfolio's months. The t-statistics are Newey and West's."
        )
        figures = {
            "n": Column("Months", ".0f"),
            "mean": Column("Mean (%)", ".2%", "Mean"),
            "sharpe": Column("Sharpe ratio", ".2f", "Sharpe"),
            "turnover": Column("Turnover (%)", ".0%", "Turnover"),
            "drawdown": Column("Drawdown (%)", ".0%", "Drawdown"),
            "net_mean": Column("Net mean (%)", ".2%", "Net mean"),
            "n_missing": Column("Missing returns", ",.0f", "Missing"),
        }
        alphas = {
            "mean": Column("Mean (%)", ".2%", "mean"),
            "t_statistic": Column("Its t-statistic", ".2f", "t_statistic"),
            "alpha": Column("Alpha (%)", ".2%", "alpha"),
            "alpha_t_statistic": Column("Its t-statistic", ".2f", "alpha_t_statistic"),
        }
        rows = section.rows("sorts")
        head = STRATEGY | {"weighting": Column("Weights")}
        spreads = rows[rows["portfolio"] == LONG_SHORT]
        title = "Top quantile less bottom quantile"
        yield table("long-short", title, note, spreads, head | figures)
        yield table("long-short-alphas", f"{title}: alphas", about_alphas, spreads, head | alphas)
        head |= {"portfolio": Column("Quantile")}
        rows = rows[rows["portfolio"] != LONG_SHORT]
        title = "Each quantile, from the lowest forecasts up"
        yield table(
            "quantile-alphas", f"{title}: alphas", about_alphas, rows, head | alphas, folded=True
        )
        yield table("quantiles", title, note, rows, head | figures, folded=True)

    def _market(self, months: Months) -> Market:
        missing = np.isnan(months.realized)
        returns = np.where(missing, self.scoring.missing_return, months.realized)
        sizes = [np.broadcast_to(1.0, returns.shape)]
        if (market_cap := months.read("market_cap")) is not None:
            sizes.append(market_cap)
        growth = 1 + returns
        stored = months.cells.stored
        if "risk_free" in stored.arrays:
            growth += np.nan_to_num(stored.read("risk_free", months.rows))[:, None]
        return Market(returns, missing, growth, sizes, pending=missing.all(axis=1))


def _monthly_rows(figures: Monthly, months: Sequence[str], cost: float) -> dict[str, Any]:
    """One strategy's rows of `sort_returns`, from the `sorted_portfolios` of its test period.

    A portfolio that empties is sold, at the cost of its last month, and pays again when it is
    bought back. Only the first purchase, and what is held at the very end, are free.
    """
    figures = {name: values.transpose(1, 2, 0) for name, values in figures.items()}
    earned = figures["excess_return"]  # (weighting, portfolio, month)
    names = [*map(str, range(1, earned.shape[1])), LONG_SHORT]
    n_legs = np.array([2.0 if name == LONG_SHORT else 1.0 for name in names])[:, None]
    held = figures["n_assets"] > 0
    bought_back = held & np.isnan(figures["traded"]) & (held.cumsum(axis=2) > 1)
    traded = np.where(bought_back, n_legs, figures["traded"])
    held_next = np.concatenate([held[:, :, 1:], held[:, :, -1:]], axis=2)
    traded = np.where(held & ~held_next, np.nan_to_num(traded) + n_legs, traded)
    at = np.nonzero(~np.isnan(earned))
    weighting, portfolio, month = at
    return {
        "weighting": np.array(WEIGHTINGS, dtype=object)[weighting],
        "portfolio": np.array(names, dtype=object)[portfolio],
        "time": np.array(months, dtype=object)[month],
        "excess_return": earned[at],
        "traded": traded[at],
        "n_assets": figures["n_assets"][at],
        "n_missing": figures["n_missing"][at],
        "net_return": earned[at] - cost * np.nan_to_num(traded[at]),
    }


def _summaries(monthly: pd.DataFrame, factors: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """A row for each portfolio that ever existed. `factors` is indexed by "YYYY-MM"."""
    all_factors = factors.reindex(monthly["time"]).to_numpy(dtype=float)
    columns = {name: monthly[name].to_numpy() for name in monthly}
    for labels, rows in each_series(monthly, [*CELL, "weighting", "portfolio"]):
        gross = columns["excess_return"][rows]
        net = columns["net_return"][rows]
        traded = columns["traded"][rows]
        traded = traded[~np.isnan(traded)]
        complete = all_factors[rows][:, ~np.isnan(all_factors[rows]).any(axis=0)]
        alpha = intercept_test(gross, complete)
        yield {
            **labels,
            "n": len(gross),
            "mean": gross.mean(),
            "sharpe": sharpe_ratio(gross),
            "turnover": traded.mean() / 2 if len(traded) else np.nan,
            "drawdown": drawdown(gross),
            "net_mean": net.mean(),
            "net_sharpe": sharpe_ratio(net),
            "mean_assets": columns["n_assets"][rows].mean(),
            "n_missing": int(columns["n_missing"][rows].sum()),
            "t_statistic": intercept_test(gross, complete[:, :0]).statistic,
            "alpha": alpha.intercept if complete.size else np.nan,
            "alpha_t_statistic": alpha.statistic if complete.size else np.nan,
        }
