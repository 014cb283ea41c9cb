"""Choosing the pairs of characteristics that get a surface."""

from collections.abc import Iterable

import numpy as np

from twopass import Block
from twopass_strategies.additive.design import COARSE_KNOTS, Design, hats
from twopass_strategies.additive.products import N_FOLDS, months_of
from twopass_strategies.additive.ranks import RankScale

_MOST_UNSCREENED = 28
_N_CHOSEN = 25
_PRIOR_COUNT = 100  # rows; it keeps a nearly empty cell from counting


def all_pairs_if_few(n_characteristics: int) -> np.ndarray | None:
    """Every pair, (P, 2); or None, if there are so many that they must be screened."""
    pairs = np.column_stack(np.triu_indices(n_characteristics, 1))
    return pairs if len(pairs) <= _MOST_UNSCREENED else None


class PairScreen:
    """What each pair's cells explain of the residuals of the curves, fold by fold."""

    def __init__(
        self, years: Iterable[Block], scale: RankScale, curves: Design, coefficients: np.ndarray
    ) -> None:
        self._n_characteristics = curves.n_characteristics
        size = len(COARSE_KNOTS) * curves.n_characteristics
        self._counts = np.zeros((N_FOLDS, size, size))
        self._residuals = np.zeros((N_FOLDS, size, size))
        steps = coefficients.reshape(curves.n_characteristics, -1)
        values = np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1)
        knots = curves.knots
        for number, year in enumerate(years):
            for _, ranks, returns in months_of(year, scale):
                fitted = sum(np.interp(u, knots, f) for u, f in zip(ranks, values, strict=True))
                residuals = (returns - fitted + np.mean(fitted)).astype(ranks.dtype)
                weights = hats(ranks, COARSE_KNOTS).reshape(size, -1)
                self._counts[number % N_FOLDS] += weights @ weights.T
                self._residuals[number % N_FOLDS] += (weights * residuals) @ weights.T

    def strongest(self, usable: np.ndarray, *, without: int | None = None) -> np.ndarray:
        """The pairs of `usable` characteristics that explain most, in all folds or all but one."""
        folds = [fold for fold in range(N_FOLDS) if fold != without]
        residuals = sum(self._residuals[fold] for fold in folds)
        counts = sum(self._counts[fold] for fold in folds)
        by_cell = np.square(residuals) / (counts + _PRIOR_COUNT)
        gains = by_cell.reshape((len(COARSE_KNOTS), self._n_characteristics) * 2).sum(axis=(0, 2))
        pairs = np.argwhere(np.triu(np.outer(usable, usable), 1))
        # Rounded, so that copies of one characteristic tie whatever the order of the assets.
        scaled = np.round(gains[pairs[:, 0], pairs[:, 1]] / (gains.max() or 1), 10)
        return np.asarray(pairs[np.sort(np.argsort(-scaled, kind="stable")[:_N_CHOSEN])])
