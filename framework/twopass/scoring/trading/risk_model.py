"""The risk model: a covariance of next month's returns from the earlier months of a panel.

docs/trading.md has the formulas. A month's `Risk` is asked for before its returns are handed over.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from twopass.scoring.trading.risk import Risk

MONTHS_TO_START = 24
_MOST_CATEGORIES = 60  # a month's largest; the stocks of the others have only their own risk
_LARGEST_EXPOSURE = 3.5  # standard deviations; ranks never reach it
_LARGEST_RETURN = 0.5  # in a beta
_LARGEST_SQUARE = 25  # of a residual, over the variance that the exposures suggest
_LARGEST_SQUARE_IN_LEVEL = 100
_LEAST_VARIANCE = 1e-10
_BETA_PRIOR_MONTHS = 6
_OWN_PRIOR_MONTHS = 2
_RIDGE_STOCKS = 3  # a factor's return is shrunk as by so many stocks without one
_VARIANCE_RIDGE_STOCKS = 50
_THIN_SHARE = 0.1  # of the recent number of stocks


class FadingMean:
    """A running mean, of numbers or arrays, in which a month's weight halves every `half_life`."""

    def __init__(self, half_life: float, *, start: Any = 0.0, weight: Any = 0.0) -> None:
        self._decay = 0.5 ** (1 / half_life)
        self.sum = start * weight
        self.weight = weight

    def add(self, total: Any, weight: Any = 1.0) -> None:
        """Add a month's value, multiplied by its weight."""
        self.sum = self._decay * self.sum + total
        self.weight = self._decay * self.weight + weight

    @property
    def value(self) -> Any:
        """The mean, which is 0 where nothing has been added."""
        return self.sum / np.where(self.weight > 0, self.weight, np.inf)

    def shrunk(self, prior: float, weight: float) -> Any:
        """The mean together with a prior value of that weight."""
        return (self.sum + weight * prior) / (self.weight + weight)


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the model expects of one month's n stocks.

    Attributes:
        stocks: Their positions in the panel.
        factors: (k,), the positions of the month's factors among all the model's.
        exposures: (n, k). The first column is constant.
        typical: (n,), the own variances that the exposures suggest.
        usual: (n,), those, corrected by each stock's own past.
        own_variances: (n,), those, at the market's recent level.
    """

    stocks: np.ndarray
    factors: np.ndarray
    exposures: np.ndarray
    typical: np.ndarray
    usual: np.ndarray
    own_variances: np.ndarray


class RiskModel:
    """Goes through a panel month by month: call `outlook`, use its `risk`, and then `learn`."""

    def __init__(self, n_assets: int, n_characteristics: int, n_categories: int) -> None:
        self._n_assets = n_assets
        self._n_styles = 3 + n_characteristics  # with the constant, and two for the beta
        self._n_factors = self._n_styles + n_categories
        self._n_months = 0
        self._first_variance = 1.0
        square = np.zeros((self._n_factors, self._n_factors))
        self._n_stocks = FadingMean(12)
        self._market_squares = FadingMean(48)
        self._betas = FadingMean(48, weight=np.zeros(n_assets))
        self._factor_variances = FadingMean(24, weight=np.zeros(self._n_factors))
        self._factor_products = FadingMean(48)
        self._exposure_products = FadingMean(24, start=square)
        self._with_log_variances = FadingMean(24, start=np.zeros(self._n_factors))
        self._own_squares = FadingMean(24, weight=np.zeros(n_assets))
        self._level = FadingMean(3, start=1.0, weight=1.0)

    def outlook(
        self, stocks: np.ndarray, characteristics: np.ndarray, category: np.ndarray | None
    ) -> Outlook:
        """The exposures and own variances of a month's stocks, of which there must be some."""
        prior_weight = _BETA_PRIOR_MONTHS * self._market_squares.value or 1.0
        betas = self._betas.shrunk(1.0, prior_weight)[stocks]
        styles = _standardised(np.column_stack([characteristics, betas]))
        # The calmest stocks move together more than their betas say.
        lowest_betas = np.maximum(-styles[:, -1] - 1, 0)
        categories, dummies = _largest_categories(category, len(stocks))
        exposures = np.column_stack([np.ones(len(stocks)), styles, lowest_betas, dummies])
        factors = np.concatenate([np.arange(self._n_styles), self._n_styles + categories])
        typical = self._first_variance * np.exp(exposures @ self._log_variance_slopes(factors))
        typical = np.maximum(typical, _LEAST_VARIANCE)
        usual = typical * self._own_squares.shrunk(1.0, _OWN_PRIOR_MONTHS)[stocks]
        own_variances = np.maximum(usual * self._level.value, _LEAST_VARIANCE)
        return Outlook(stocks, factors, exposures, typical, usual, own_variances)

    def risk(self, outlook: Outlook) -> Risk | None:
        """The covariance of the month's stocks; None until there are enough earlier months."""
        if self._n_months < MONTHS_TO_START:
            return None
        products = self._factor_products.sum[np.ix_(outlook.factors, outlook.factors)]
        squares = np.diag(products)
        variances = self._factor_variances.value[outlook.factors]
        scales = np.sqrt(variances / np.where(squares > 0, squares, np.inf))
        sizes, directions = np.linalg.eigh(products * np.outer(scales, scales))
        root = directions * np.sqrt(np.maximum(sizes, 0))
        return Risk(outlook.exposures @ root, outlook.own_variances)

    def learn(self, outlook: Outlook, returns: np.ndarray) -> None:
        """Take in the returns of the outlook's stocks. A month in which few have one is skipped."""
        observed = np.flatnonzero(~np.isnan(returns))
        is_thin = len(observed) < max(2, _THIN_SHARE * self._n_stocks.value)
        self._n_stocks.add(len(observed))
        if is_thin:
            return
        returns = returns[observed]
        stocks = outlook.stocks[observed]
        exposures = outlook.exposures[observed]
        if not self._n_months:  # the outlook had no scale yet, and took 1
            self._first_variance = max(float(returns.var()), _LEAST_VARIANCE)
        scale = 1.0 if self._n_months else self._first_variance
        factor_returns, squares = _regress(returns, exposures, outlook.own_variances[observed])

        among_all = self._among(self._n_factors, outlook.factors, factor_returns)
        self._factor_variances.add(among_all**2, among_all != 0)
        self._factor_products.add(np.outer(among_all, among_all))

        typical = scale * outlook.typical[observed]
        ratios = np.minimum(squares / typical, _LARGEST_SQUARE)
        log_variances = np.log(typical / self._first_variance) + ratios - 1
        products = np.zeros((self._n_factors, self._n_factors))
        products[np.ix_(outlook.factors, outlook.factors)] = exposures.T @ exposures / len(stocks)
        self._exposure_products.add(products)
        with_logs = log_variances @ exposures / len(stocks)
        self._with_log_variances.add(self._among(self._n_factors, outlook.factors, with_logs))
        is_observed = self._among(self._n_assets, stocks, 1.0)
        self._own_squares.add(self._among(self._n_assets, stocks, ratios), is_observed)
        surprises = squares / (scale * outlook.usual[observed])
        self._level.add(np.minimum(surprises, _LARGEST_SQUARE_IN_LEVEL).mean())

        market = returns.mean()
        bounded = self._among(
            self._n_assets, stocks, returns.clip(-_LARGEST_RETURN, _LARGEST_RETURN)
        )
        self._betas.add(market * bounded, market**2 * is_observed)
        self._market_squares.add(market**2)
        self._n_months += 1

    def _log_variance_slopes(self, factors: np.ndarray) -> np.ndarray:
        ridge = np.full(len(factors), _VARIANCE_RIDGE_STOCKS / max(self._n_stocks.value, 1))
        ridge[0] = 1e-9
        products = self._exposure_products.sum[np.ix_(factors, factors)] + np.diag(ridge)
        return np.linalg.solve(products, self._with_log_variances.sum[factors])

    @staticmethod
    def _among(size: int, positions: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """An array of zeros, with the values at these positions."""
        whole = np.zeros(size)
        whole[positions] = values
        return whole


def _regress(
    returns: np.ndarray, exposures: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One month's factor returns, and its squared residuals with what the fit took of them."""
    roots = np.sqrt(variances.mean() / variances)
    weighted = exposures * roots[:, None]
    gram = weighted.T @ weighted
    ridge = np.full(len(gram), _RIDGE_STOCKS * np.mean(roots**2))
    ridge[0] = 0
    solved = np.linalg.solve(
        gram + np.diag(ridge), np.column_stack([gram, (returns * roots) @ weighted])
    )
    factor_returns = solved[:, -1]
    share_left = max(1 - np.trace(solved) / len(returns), 0.1)
    return factor_returns, (returns - exposures @ factor_returns) ** 2 / share_left


def _standardised(values: np.ndarray) -> np.ndarray:
    """Each column with a mean of 0 and a standard deviation of 1; or 0, if it is constant."""
    centred = values - values[0]
    centred -= centred.mean(axis=0)
    spreads = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(values))
    centred /= np.where(spreads > 1e-12 * np.abs(values[0]), spreads, np.inf)
    return np.asarray(centred.clip(-_LARGEST_EXPOSURE, _LARGEST_EXPOSURE))


def _largest_categories(
    category: np.ndarray | None, n_stocks: int
) -> tuple[np.ndarray, np.ndarray]:
    """The categories that get a factor, and a column of zeros and ones for each."""
    if category is None:
        return np.zeros(0, dtype=int), np.zeros((n_stocks, 0))
    counts = np.bincount(category[category >= 0])
    chosen = np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES]
    chosen = np.sort(chosen[counts[chosen] > 1])
    return chosen, category[:, None] == chosen
