"""The regressors of the curves and the pairs, and the prior that makes them smooth.

A *ramp* rises by 1 between two neighbouring knots, is flat elsewhere, and is 0 at the middle rank.
A curve's coefficients on its ramps are thus its steps from knot to knot. A pair has the products of
its two characteristics' ramps on the coarse knots.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import NormalDist

import numpy as np

FINE_KNOTS = np.array([0, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98, 1])
COARSE_KNOTS = np.array([0, 0.1, 0.5, 0.9, 1])
N_COARSE_RAMPS = len(COARSE_KNOTS) - 1
NO_PAIRS = np.zeros((0, 2), dtype=int)

_MOST_FINE_CURVES = 125  # with more, the sums of one year would exceed 1,500 by 1,500
_PAIR_VARIANCE = 0.25
_TREND_VARIANCE = 0.15
_FARTHEST_RANK = 0.004


def ramps(ranks: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The ramps of ranks, as (..., len(knots) - 1, n) from (..., n)."""
    knots = knots.astype(ranks.dtype)
    is_below = knots[1:, None] <= 0.5
    lowest = -is_below.astype(ranks.dtype)
    anchors = np.where(is_below, knots[1:, None], knots[:-1, None])
    values = ranks[..., None, :] - anchors
    values /= np.diff(knots)[:, None]
    return np.clip(values, lowest, lowest + 1, out=values)


def hats(ranks: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The weights that interpolate between values at the knots, as (len(knots), ...)."""
    weights = np.zeros((len(knots), *ranks.shape), ranks.dtype)
    weights[0] = 1
    for knot, (left, right) in enumerate(pairwise(knots.tolist())):
        weights[knot + 1] = np.clip((ranks - left) / (right - left), 0, 1)
        weights[knot] -= weights[knot + 1]
    return weights


@dataclass(frozen=True, eq=False)
class Design:
    """The columns of a model: each characteristic's ramps in turn, and then each pair's products.

    Attributes:
        pairs: (P, 2), the positions of each pair's characteristics.
    """

    n_characteristics: int
    pairs: np.ndarray

    @cached_property
    def knots(self) -> np.ndarray:
        """The knots of the curves. They include the coarse ones, at which a pair bends a curve."""
        return np.union1d(self._own_knots, COARSE_KNOTS)

    @property
    def n_ramps(self) -> int:
        return len(self.knots) - 1

    @property
    def n_curve_columns(self) -> int:
        return self.n_characteristics * self.n_ramps

    @property
    def n_columns(self) -> int:
        return self.n_curve_columns + len(self.pairs) * N_COARSE_RAMPS**2

    def curve_regressors(self, ranks: np.ndarray) -> np.ndarray:
        """The curves' columns, (n_curve_columns, n), from the ranks of n assets, (q, n)."""
        return ramps(ranks, self.knots).reshape(-1, ranks.shape[1])

    def pair_regressors(self, ranks: np.ndarray) -> np.ndarray:
        """The pairs' columns, (16 P, n)."""
        first, second = (ramps(ranks[side], COARSE_KNOTS) for side in self.pairs.T)
        return (first[:, :, None] * second[:, None]).reshape(-1, ranks.shape[1])

    def curve_columns(self, characteristic: int) -> np.ndarray:
        return characteristic * self.n_ramps + np.arange(self.n_ramps)

    def pair_columns(self, pair: int) -> np.ndarray:
        size = N_COARSE_RAMPS**2
        return self.n_curve_columns + pair * size + np.arange(size)

    def columns_of(self, smaller: "Design") -> np.ndarray:
        """The positions of the columns of a design that has only some of these pairs."""
        own = self.pairs.tolist()
        of_pairs = [self.pair_columns(own.index(pair)) for pair in smaller.pairs.tolist()]
        return np.concatenate([np.arange(self.n_curve_columns), *of_pairs])

    def prior(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of the coefficients, given a weight for each curve and then each pair."""
        prior = np.zeros((self.n_columns, self.n_columns))
        for weight, (columns, covariance) in zip(weights, self.terms(), strict=True):
            prior[np.ix_(columns, columns)] += weight * covariance
        return prior

    def terms(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each curve and then each pair: its columns, and its prior covariance on them."""
        steps = self.steps_of(self._own_knots)
        of_curve = steps @ _covariance(self._own_knots) @ steps.T
        for characteristic in range(self.n_characteristics):
            yield self.curve_columns(characteristic), of_curve
        of_pair = self._prior_of_pair()
        for pair, (first, second) in enumerate(self.pairs):
            parts = self.curve_columns(first), self.curve_columns(second), self.pair_columns(pair)
            yield np.concatenate(parts), of_pair

    def steps_of(self, knots: np.ndarray) -> np.ndarray:
        """The matrix that turns a function's values at these knots into a curve's coefficients."""
        return np.diff(hats(self.knots, knots).T, axis=0)

    @property
    def _own_knots(self) -> np.ndarray:
        return FINE_KNOTS if self.n_characteristics <= _MOST_FINE_CURVES else COARSE_KNOTS

    def _prior_of_pair(self) -> np.ndarray:
        """A surface is its two sections through the middle ranks, and the products of ramps."""
        steps = self.steps_of(COARSE_KNOTS)
        middle = hats(np.array([0.5]), COARSE_KNOTS).T
        coarse_steps = np.diff(np.eye(len(COARSE_KNOTS)), axis=0)
        coefficients = np.vstack(
            [np.kron(steps, middle), np.kron(middle, steps), np.kron(coarse_steps, coarse_steps)]
        )
        along = _covariance(COARSE_KNOTS)
        return np.asarray(_PAIR_VARIANCE * coefficients @ np.kron(along, along) @ coefficients.T)


def _covariance(knots: np.ndarray) -> np.ndarray:
    """The prior covariance of a curve's values: smooth in the knots' normal quantiles."""
    inside = np.clip(knots, _FARTHEST_RANK, 1 - _FARTHEST_RANK)
    z = np.array([NormalDist().inv_cdf(rank) for rank in inside])
    return np.asarray(np.exp(-((z[:, None] - z) ** 2) / 2) + _TREND_VARIANCE * np.outer(z, z))
