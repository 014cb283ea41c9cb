"""The tables of trading: each book's months and scores, the tests, and the risk model's record."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.run_folder.forecasts import ScoredCells
from twopass.scoring.scorer import Measured, Scorer
from twopass.scoring.statistics.performance import bias_statistic, drawdown, sharpe_ratio
from twopass.scoring.statistics.significance import intercept_test
from twopass.scoring.statistics.verdicts import PAIR_COLUMNS
from twopass.scoring.trading import exhibits, notes
from twopass.scoring.trading.books import Book, Traded, outputs_of, trade_all
from twopass.scoring.trading.settings import SUITED_OUTPUTS, Trading
from twopass.scoring.trading.sharpe_tests import LOSS, Entrant, judge_sharpe_ratios, sharpe_interval

_COST_LEVELS = (0.0, 0.0005, 0.001, 0.0025, 0.005, 0.0075, 0.01, 0.015, 0.02)
_WEALTH_MULTIPLES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)

_BOOK = {**CELL_COLUMNS, "trading": "text"}
TRADING_RETURNS = Table(
    name="trading_returns",
    description="One month of a strategy under a rule of trading.",
    columns={
        **_BOOK,
        "time": "text",
        "gross": "return",
        "net": "return",
        "traded": "ratio",
        "leverage": "ratio",
        "predicted_volatility": "ratio",
        "risk_correction": "ratio",
        "cost_paid": "return",
        "impact_paid": "return",
        "n_assets": "count",
        "n_missing": "count",
        "n_costs_missing": "count",
        "converged": "flag",
    },
)
TRADING_SCORES = Table(
    name="trading_scores",
    description="A strategy under a rule of trading, over a test period.",
    columns={
        **_BOOK,
        "n": "count",
        "mean": "return",
        "net_mean": "return",
        "sharpe": "ratio",
        "net_sharpe": "ratio",
        "net_sharpe_low": "ratio",
        "net_sharpe_high": "ratio",
        "volatility": "ratio",
        "turnover": "ratio",
        "leverage": "ratio",
        "drawdown": "ratio",
        "break_even_cost": "ratio",
        "alpha": "return",
        "alpha_t_statistic": "ratio",
        "n_missing": "count",
        "n_costs_missing": "count",
    },
)
TRADING_COMPARISONS = Table(
    name="trading_comparisons",
    description="The verdict on the net Sharpe ratios of an ordered pair, under one rule.",
    columns={**_BOOK, "against": "text", **PAIR_COLUMNS, "mean_difference": "ratio"},
)
TRADING_COSTS = Table(
    name="trading_costs",
    description="The net Sharpe ratio of the same trades, at another level of cost or of wealth.",
    columns={**_BOOK, "varied": "text", "level": "ratio", "net_sharpe": "ratio"},
)
TRADING_NOTES = Table(
    name="trading_notes",
    description="A failure, a warning or a note on a strategy under a rule of trading.",
    columns={**_BOOK, "kind": "text", "note": "text"},
)
RISK_SCORES = Table(
    name="risk_scores",
    description="How well the risk model predicted the yearly volatility of one portfolio.",
    columns={
        **_BOOK,
        "portfolio": "text",
        "n": "count",
        "predicted_volatility": "ratio",
        "realized_volatility": "ratio",
        "bias_statistic": "ratio",
    },
)


class TradingScores(Scorer):
    """What the rules of `Scoring.trading` would have earned on each strategy's output."""

    tables = (
        TRADING_RETURNS,
        TRADING_SCORES,
        TRADING_COMPARISONS,
        TRADING_COSTS,
        TRADING_NOTES,
        RISK_SCORES,
    )
    topic = exhibits.TOPIC
    exhibits = staticmethod(exhibits.exhibits)

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        rules = self.scoring.trading
        if not rules:
            return {table.name: table.empty() for table in self.tables}
        assert measured.panel is not None
        traded = trade_all(measured.forecasts, self.scoring, measured.panel, measured.runner)
        books = [book for book in traded.books if not book.failure]
        factors = measured.forecasts.factors
        tested = [cells for cells in traded.universes if not cells.in_sample]
        return {
            TRADING_RETURNS.name: TRADING_RETURNS.from_parts(
                {**book.label, **book.figures, "time": book.cells.stored.months} for book in books
            ),
            TRADING_SCORES.name: TRADING_SCORES.from_rows(_scores(b, factors) for b in books),
            TRADING_COMPARISONS.name: TRADING_COMPARISONS.from_rows(
                row for cells in tested for row in _tests(cells, books)
            ),
            TRADING_COSTS.name: TRADING_COSTS.from_rows(
                row for book in books for row in _at_other_costs(book, rules[book.trading])
            ),
            TRADING_NOTES.name: TRADING_NOTES.from_rows(_notes(traded, rules)),
            RISK_SCORES.name: RISK_SCORES.from_rows(_risk_scores(traded)),
        }


def _scores(book: Book, factors: pd.DataFrame) -> dict[str, Any]:
    figures = book.figures
    gross = figures["gross"]
    net = figures["net"]
    traded = figures["traded"]
    after_purchase = traded[np.argmax(traded > 0) + 1 :]
    complete = factors.loc[list(book.cells.stored.months)].dropna(axis=1).to_numpy(dtype=float)
    alpha = intercept_test(net, complete)
    has_alpha = complete.size and traded.any()
    low, high = sharpe_interval(net)
    return {
        **book.label,
        "n": len(net),
        "mean": gross.mean(),
        "net_mean": net.mean(),
        "sharpe": sharpe_ratio(gross),
        "net_sharpe": sharpe_ratio(net),
        "net_sharpe_low": low,
        "net_sharpe_high": high,
        "volatility": _yearly_volatility(net),
        "turnover": after_purchase.mean() / 2 if len(after_purchase) else np.nan,
        "leverage": figures["leverage"].mean(),
        "drawdown": 1.0 if figures["is_ruined"].any() else drawdown(net),
        "break_even_cost": (gross - figures["impact_paid"]).sum() / (traded.sum() or np.nan),
        "alpha": alpha.intercept if has_alpha else np.nan,
        "alpha_t_statistic": alpha.statistic if has_alpha else np.nan,
        "n_missing": int(figures["n_missing"].sum()),
        "n_costs_missing": int(figures["n_costs_missing"].sum()),
    }


def _tests(cells: ScoredCells, books: Sequence[Book]) -> Iterator[dict[str, Any]]:
    returns = {
        Entrant(book.trading, book.strategy): book.figures["net"]
        for book in books
        if book.cells is cells
    }
    for test in judge_sharpe_ratios(returns):
        names = {"trading": test.strategy.rule, "against": test.against.strategy, "loss": LOSS}
        yield vars(test) | cells.label(test.strategy.strategy) | names


def _at_other_costs(book: Book, rule: Trading) -> Iterator[dict[str, Any]]:
    """A level of cost is the mean over all that was traded. The stocks' costs keep their ratios."""
    figures = book.figures
    if not figures["traded"].any():
        return
    paid = figures["cost_paid"] if figures["cost_paid"].any() else figures["traded"]
    at_cost_of_one = paid * figures["traded"].sum() / paid.sum()
    for level in _COST_LEVELS:
        net = figures["gross"] - level * at_cost_of_one - figures["impact_paid"]
        yield book.label | {"varied": "cost", "level": level, "net_sharpe": sharpe_ratio(net)}
    if rule.wealth is not None:
        for multiple in _WEALTH_MULTIPLES:
            net = figures["gross"] - figures["cost_paid"] - multiple * figures["impact_paid"]
            level = multiple * rule.wealth
            yield book.label | {"varied": "wealth", "level": level, "net_sharpe": sharpe_ratio(net)}


def _notes(traded: Traded, rules: Mapping[str, Trading]) -> Iterator[dict[str, str]]:
    for book in traded.books:
        universe = traded.universes[book.cells]
        for kind, note in notes.notes_on_book(book, rules[book.trading], universe):
            yield book.label | {"kind": kind, "note": note}
    for cells in traded.universes:
        for name, rule in rules.items():
            for strategy, output in outputs_of(cells).items():
                if output not in SUITED_OUTPUTS[rule.rule]:
                    kind, note = notes.skipped(output, rule)
                    yield cells.label(strategy) | {"trading": name, "kind": kind, "note": note}


def _risk_scores(traded: Traded) -> Iterator[dict[str, Any]]:
    for cells in traded.universes:
        risk = traded.risks[cells.model]
        rows = np.isin(risk.months, cells.stored.months)
        for portfolio, returns in risk.returns.items():
            label = cells.label("") | {"trading": "", "portfolio": portfolio}
            yield from _calibration(label, returns[rows], risk.variances[portfolio][rows])
    for book in traded.books:
        if not book.failure:
            variances = book.figures["predicted_volatility"] ** 2 / 12
            label = book.label | {"portfolio": "traded"}
            yield from _calibration(label, book.figures["gross"], variances)


def _calibration(
    label: dict[str, str], returns: np.ndarray, variances: np.ndarray
) -> Iterator[dict[str, Any]]:
    """A row of `risk_scores`, unless the portfolio's risk was never predicted."""
    if (known := variances > 0).any():
        yield label | {
            "n": int(known.sum()),
            "predicted_volatility": np.sqrt(12 * variances[known].mean()),
            "realized_volatility": _yearly_volatility(returns[known]),
            "bias_statistic": bias_statistic(returns[known], variances[known]),
        }


def _yearly_volatility(returns: np.ndarray) -> float:
    return float(np.sqrt(12) * returns.std(ddof=1)) if len(returns) > 1 else np.nan
