"""One portfolio's trades and accounts, month by month.

`Trader.trade` is handed what is known before a month, and only `settle` sees its returns.
"""

from dataclasses import dataclass

import numpy as np

from twopass.errors import DataError
from twopass.scoring.statistics.ranks import without_rounding
from twopass.scoring.trading.frictions import FrictionModel, Frictions
from twopass.scoring.trading.market import Market
from twopass.scoring.trading.optimiser import Problem, Solution, optimise
from twopass.scoring.trading.risk_model import MONTHS_TO_START, FadingMean
from twopass.scoring.trading.settings import Trading
from twopass.scoring.trading.sort_rule import sorted_weights

_CORRECTION_HALF_LIFE = 12
_CORRECTION_PRIOR_MONTHS = 3
_LARGEST_SURPRISE = 25  # times the expected square; or one wild month would halt trading for years


@dataclass(frozen=True, kw_only=True)
class Trades:
    """What a portfolio does at the start of a month. Arrays cover all the panel's stocks.

    Attributes:
        amounts: What is bought, or if negative sold.
        variance: Of the month's return, by the risk model; NaN before that has started.
        risk_correction: What the rule "optimal" multiplied the model's volatility by.
        n_costs_missing: The stocks that were traded with a stand-in for their cost or volume.
    """

    weights: np.ndarray
    amounts: np.ndarray
    cost_paid: float
    impact_paid: float
    variance: float
    risk_correction: float
    n_costs_missing: int
    converged: bool


class Trader:
    """Follows one rule on one strategy's output.

    Attributes:
        held: Each stock's weight before the next trade.
    """

    def __init__(
        self, rule: Trading, output: str, held: np.ndarray, risk_correction: float = 1.0
    ) -> None:
        self.held = held
        self._rule = rule
        self._is_signal = output == "signal"
        self._frictions = FrictionModel(rule, len(held))
        self._n_months = 0
        self._surprises = FadingMean(
            _CORRECTION_HALF_LIFE, start=risk_correction**2, weight=_CORRECTION_PRIOR_MONTHS
        )

    def trade(self, market: Market, outputs: np.ndarray) -> Trades:
        """The month's trades. `outputs` are NaN for the stocks outside the universe."""
        rule = self._rule
        frictions = self._frictions.during(market)
        in_universe = ~np.isnan(outputs)
        converged = True
        if self._n_months % rule.rebalance_every:
            if rule.rule == "weights":  # its strategy need say nothing between rebalances
                in_universe[market.stocks] = True
            weights = np.where(in_universe, self.held, 0.0)
        else:
            stocks = np.flatnonzero(in_universe)
            weights = np.zeros(len(outputs))
            weights[stocks], converged = self._rebalance(market, stocks, outputs[stocks], frictions)
        amounts = weights - self.held
        return Trades(
            weights=weights,
            amounts=amounts,
            cost_paid=float(frictions.cost @ np.abs(amounts)),
            impact_paid=float(frictions.impact @ amounts**2 / 2),
            variance=market.variance(weights),
            risk_correction=self._risk_correction if rule.rule == "optimal" else np.nan,
            n_costs_missing=int(np.count_nonzero(amounts[frictions.is_guessed])),
            converged=converged,
        )

    def settle(
        self, trades: Trades, outputs: np.ndarray, returns: np.ndarray, risk_free: float
    ) -> bool:
        """Let the weights drift with the month's excess returns. Returns whether all was lost.

        A portfolio that has lost all its wealth starts again from cash.
        """
        weights = trades.weights
        growth = 1 + risk_free + weights @ returns
        is_ruined = bool(growth <= trades.cost_paid + trades.impact_paid)
        self.held = 0 * weights if is_ruined else weights * (1 + risk_free + returns) / growth
        self._n_months += 1
        if self._rule.rule == "optimal" and trades.variance > 0:
            surprise = (weights @ (returns - np.nan_to_num(outputs))) ** 2 / trades.variance
            self._surprises.add(min(surprise, _LARGEST_SURPRISE * self._risk_correction**2))
        return is_ruined

    @property
    def _risk_correction(self) -> float:
        return float(np.sqrt(self._surprises.value))

    def _rebalance(
        self, market: Market, stocks: np.ndarray, outputs: np.ndarray, frictions: Frictions
    ) -> Solution:
        rule = self._rule
        if rule.rule == "weights":
            return Solution(outputs, converged=True)
        scores = without_rounding(outputs, is_signal=self._is_signal)
        if not len(stocks) or scores.min() == scores.max():
            return Solution(np.zeros(len(stocks)), converged=True)
        group = market.groups(stocks) if rule.neutral else np.zeros(len(stocks), dtype=int)
        if rule.rule == "sort":
            sizes = np.ones(len(stocks))
            if rule.weights == "market_cap" and market.market_cap is not None:
                sizes = np.fmax(market.market_cap[stocks], 0)
            weights = sorted_weights(rule, scores, self.held[stocks], sizes, group)
            return Solution(weights, converged=True)
        if (risk := market.risk_of(stocks)) is None:
            raise DataError(
                f"The risk model needs {MONTHS_TO_START} earlier months with returns, and there "
                f"are fewer before {market.time}. Start the test later."
            )
        problem = Problem(
            expected=outputs,
            held=self.held[stocks],
            cost=frictions.cost[stocks],
            impact=frictions.impact[stocks],
            risk=risk,
            volatility=rule.volatility / np.sqrt(12) / self._risk_correction,
            max_weight=rule.max_weight,
            group=group,
        )
        weights, converged = optimise(problem)
        is_alone = np.bincount(group)[group] == 1  # its weight is zero but for rounding
        return Solution(np.where(is_alone, 0.0, weights), converged)
