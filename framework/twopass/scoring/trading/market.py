"""What a trader knows at the start of a month."""

from dataclasses import dataclass

import numpy as np

from twopass.scoring.trading.risk import Risk

PANEL_VARIABLES = ("cost", "daily_volume", "market_cap", "category")


@dataclass(frozen=True, kw_only=True, eq=False)
class Market:
    """One month, without its returns. The panel's variables cover all its stocks, or are None.

    Attributes:
        stocks: The positions of the stocks that the model can forecast, in rising order.
        risk: Their covariance; None before the risk model has started.
    """

    time: str
    stocks: np.ndarray
    risk: Risk | None
    cost: np.ndarray | None = None
    daily_volume: np.ndarray | None = None
    market_cap: np.ndarray | None = None
    category: np.ndarray | None = None

    def risk_of(self, stocks: np.ndarray) -> Risk | None:
        """The covariance of any of the panel's stocks. One that the model lacks is average."""
        if self.risk is None:
            return None
        places = np.searchsorted(self.stocks, stocks).clip(max=len(self.stocks) - 1)
        risk = self.risk.of(places)
        if (is_unknown := self.stocks[places] != stocks).any():
            risk.loadings[is_unknown] = self.risk.loadings.mean(axis=0)
            risk.own_variances[is_unknown] = self.risk.own_variances.mean()
        return risk

    def variance(self, weights: np.ndarray) -> float:
        """The variance of a portfolio of the panel's stocks; NaN without a risk model."""
        held = np.flatnonzero(weights)
        risk = self.risk_of(held)
        return np.nan if risk is None else risk.variance(weights[held])

    def groups(self, stocks: np.ndarray) -> np.ndarray:
        """These stocks' categories, counted from 0 without gaps. The unknown ones form one more."""
        assert self.category is not None
        return np.unique(np.nan_to_num(self.category[stocks], nan=-1), return_inverse=True)[1]
