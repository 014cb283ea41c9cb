"""What a reader must know of a book: its failure, what its gains rest on, and what it met."""

from collections.abc import Iterator, Mapping

import numpy as np

from twopass.run_folder.forecasts import WILD
from twopass.scoring.statistics.performance import bias_statistic, sharpe_ratio
from twopass.scoring.trading.books import Book, Universe
from twopass.scoring.trading.settings import SUITED_OUTPUTS, Trading
from twopass.text import counted, listed, percent

FAILURE = "failure"
WARNING = "warning"
NOTE = "note"

_FEW_STOCKS = 20
_MOST_OF_GAINS = 0.5
_DELISTING_LOSS = 0.3  # Shumway's (1997) estimate for missing returns at delistings
_FEWEST_ENDINGS = 0.001  # a year; real markets lose several times as many of their stocks
_ENOUGH_STOCK_YEARS = 3000  # three would then be expected to end
_INCREDIBLE_SHARPE = 10  # a year; such a portfolio would lose in one month of 500
_LARGEST_BIAS = 1.5
_MONTHS_TO_JUDGE_RISK = 36  # the bias statistic then has a standard error of about 0.12
_OUTPUTS_IN_WORDS = {"forecast": "forecasts", "signal": "a signal", "weight": "weights"}

Note = tuple[str, str]  # its kind, and a sentence that does not name the strategy or the rule


def notes_on_book(book: Book, rule: Trading, universe: Universe) -> Iterator[Note]:
    """The notes on one strategy under one rule."""
    if book.failure:
        yield FAILURE, f"The rule failed. {book.failure}"
        return
    figures = book.figures
    months = np.array(book.cells.stored.months)
    if not figures["leverage"].any():
        yield NOTE, "It never holds anything, and so has no Sharpe ratio."
        return
    if (ruined := months[figures["is_ruined"]]).size:
        yield (
            WARNING,
            f"It lost all its wealth in {listed(list(ruined))}. Its figures assume that it was "
            "given new capital, and bought its positions again.",
        )
    if (stalled := months[~figures["converged"]]).size:
        yield (
            WARNING,
            f"The optimiser did not converge in {listed(list(stalled))}. Those weights meet the "
            "constraints, but may not be the best.",
        )
    if n_idle := (figures["n_stocks"][:: rule.rebalance_every] == 0).sum():
        yield (
            WARNING,
            f"It has no stocks to choose from in {counted(n_idle, 'month')}. Its figures cover all "
            f"{len(months)}, with no return while it holds nothing.",
        )
    # Forecasts and signals have their own check, and weights have no other score.
    if rule.rule == "weights" and len(months) >= 12:
        yield from ((WARNING, sentence) for sentence in _too_good(figures["gross"]))
    if figures["net"].mean() > 0:
        yield from ((WARNING, sentence) for sentence in _fragile_gains(figures, universe))
    yield from ((NOTE, sentence) for sentence in _circumstances(figures, rule))
    if rule.rule == "optimal":
        yield from ((NOTE, sentence) for sentence in _misjudged_risk(figures))


def skipped(output: str, rule: Trading) -> Note:
    """The note on a rule that does not suit a strategy's output."""
    suited = [f'rule = "{name}"' for name, outputs in SUITED_OUTPUTS.items() if output in outputs]
    return (
        NOTE,
        f"It gives {_OUTPUTS_IN_WORDS[output]}, so the rule {rule.rule!r} is skipped. "
        f"One with {' or '.join(suited)} would suit it.",
    )


def _too_good(gross: np.ndarray) -> Iterator[str]:
    if abs(sharpe := sharpe_ratio(gross)) > _INCREDIBLE_SHARPE:
        yield (
            f"A Sharpe ratio of {sharpe:.1f} before costs is too far from zero to be true. The "
            "weights have probably seen the month's returns. Date them by the month in which they "
            "are held, and not by the one at whose end they were formed."
        )


def _misjudged_risk(figures: Mapping[str, np.ndarray]) -> Iterator[str]:
    variances = figures["predicted_volatility"] ** 2 / 12
    known = variances > 0
    if known.sum() < _MONTHS_TO_JUDGE_RISK:
        return
    bias = bias_statistic(figures["gross"][known], variances[known])
    if not 1 / _LARGEST_BIAS < bias < _LARGEST_BIAS:
        yield (
            f"The risk model predicted far {'less' if bias > 1 else 'more'} volatility than the "
            "portfolio had: see the table risk_scores."
        )


def _fragile_gains(figures: Mapping[str, np.ndarray], universe: Universe) -> Iterator[str]:
    for name, stocks in (
        ("gain_of_smallest", "smallest"),
        ("gain_of_least_liquid", "least liquid"),
    ):
        known = ~np.isnan(figures[name])
        if figures[name][known].sum() > _MOST_OF_GAINS * figures["gain"][known].sum() > 0:
            yield (
                f"Most of the gains before costs come from the {stocks} fifth of the stocks, which "
                "are the hardest to trade."
            )
    stock_years = universe.n_stock_months / 12
    if stock_years >= _ENOUGH_STOCK_YEARS and universe.n_ended < _FEWEST_ENDINGS * stock_years:
        yield (
            "The gains rest on survivors: hardly any stock leaves the panel during the test, so "
            "those that failed are probably missing."
        )
    at_stake = _DELISTING_LOSS * abs(figures["net_weight_missing"].sum())
    if at_stake > _MOST_OF_GAINS * figures["net"].sum():
        yield (
            "The gains rest on holdings without a return. Had those returns been "
            f"{percent(_DELISTING_LOSS, 0)} higher or lower than scoring.missing_return, most of "
            "the gains could be gone."
        )


def _circumstances(figures: Mapping[str, np.ndarray], rule: Trading) -> Iterator[str]:
    if count := figures["n_costs_missing"].sum():
        yield (
            f"For {counted(count, 'trade')}, the month's cost or volume is missing, and the "
            "stock's last known one or a high one stands in."
        )
    if rule.rule != "weights" and (count := (figures["n_stocks"] < _FEW_STOCKS).sum()):
        yield f"In {counted(count, 'month')}, it has under {_FEW_STOCKS} stocks to choose from."
    if rule.neutral and (count := figures["n_alone"].sum()):
        yield f"In {counted(count, 'stock-month')}, a stock is alone in its category, and not held."
    if rule.rule == "optimal" and figures["n_wild"].any():
        yield (
            f"Some forecasts exceed {percent(WILD, 0)} a month. Only max_weight and the target for "
            "risk bound their positions."
        )
