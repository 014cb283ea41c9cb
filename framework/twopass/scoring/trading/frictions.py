"""What trading each stock costs, also where the panel does not say."""

from dataclasses import dataclass

import numpy as np

from twopass.errors import DataError
from twopass.scoring.trading.market import Market
from twopass.scoring.trading.settings import Trading

_STAND_IN_QUANTILE = 0.9


@dataclass(frozen=True)
class Frictions:
    """One month's costs for all the panel's stocks. A trade x costs `cost |x| + impact x² / 2`.

    Attributes:
        is_guessed: Where the month's cost or volume is missing, so that another stands in.
    """

    cost: np.ndarray
    impact: np.ndarray
    is_guessed: np.ndarray


class FrictionModel:
    """Gives a rule's `Frictions`, month after month."""

    def __init__(self, rule: Trading, n_assets: int) -> None:
        self._rule = rule
        self._n_assets = n_assets
        self._costs = _StandIns("cost", n_assets)
        self._illiquidity = _StandIns("daily_volume", n_assets)

    def during(self, market: Market) -> Frictions:
        rule = self._rule
        is_guessed = np.zeros(self._n_assets, dtype=bool)
        if rule.cost == "panel":
            assert market.cost is not None
            cost = self._costs.filled(market.cost, market.time)
            is_guessed |= np.isnan(market.cost)
        else:
            cost = np.full(self._n_assets, rule.cost)
        impact = np.zeros(self._n_assets)
        if rule.impact is not None and rule.wealth is not None:
            assert market.daily_volume is not None
            inverse = 1 / np.where(market.daily_volume > 0, market.daily_volume, np.nan)
            impact = rule.wealth * rule.impact * self._illiquidity.filled(inverse, market.time)
            is_guessed |= np.isnan(inverse)
        return Frictions(cost, impact, is_guessed)


class _StandIns:
    """Fills gaps with a stock's last known value, or else with one of the month's highest."""

    def __init__(self, name: str, n_assets: int) -> None:
        self._name = name
        self._last = np.full(n_assets, np.nan)
        self._high = np.nan

    def filled(self, values: np.ndarray, time: str) -> np.ndarray:
        if (known := ~np.isnan(values)).any():
            self._last[known] = values[known]
            self._high = float(np.quantile(values[known], _STAND_IN_QUANTILE))
        if np.isnan(self._high):
            raise DataError(
                f"The panel has no stock's {self._name} in {time}, when trading starts."
            )
        return np.where(np.isnan(self._last), self._high, self._last)
