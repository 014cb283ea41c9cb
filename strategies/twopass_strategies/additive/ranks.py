"""From a characteristic's values to ranks between 0 and 1."""

from dataclasses import dataclass

import numpy as np

from twopass_strategies.additive.design import COARSE_KNOTS, FINE_KNOTS

_KNOTS = np.union1d(FINE_KNOTS, COARSE_KNOTS)
_LEVELS = np.linspace(0, 1, 201)
_LARGEST_RANK = 0.5 + 1e-9
_LEAST_RANGE = 0.4  # even a flag's two ranks lie half a unit apart


def quantiles(characteristics: np.ndarray) -> np.ndarray:
    """Evenly spaced order statistics of each characteristic, (q, 201), from its least to most."""
    places = np.round(_LEVELS * (len(characteristics) - 1)).astype(int)
    ordered = [np.sort(values)[places] for values in characteristics.T]
    return np.reshape(ordered, (-1, len(_LEVELS)))


@dataclass(frozen=True, eq=False)
class RankScale:
    """A rising, piecewise linear map from each characteristic's values to ranks.

    Attributes:
        is_ranked: (q,), whether the values are centred ranks already, and so only lack 0.5.
        values, ranks: (q, 13), the points of each map. Beyond them it is flat.
    """

    is_ranked: np.ndarray
    values: np.ndarray
    ranks: np.ndarray

    @classmethod
    def of_centred_ranks(cls, n_characteristics: int) -> "RankScale":
        ranks = np.tile(_KNOTS, (n_characteristics, 1))
        return cls(np.ones(n_characteristics, dtype=bool), ranks - 0.5, ranks)

    @classmethod
    def of_window(cls, yearly: np.ndarray, counts: np.ndarray) -> "RankScale":
        """The scale of a window, from each year's `quantiles` and its number of rows."""
        scale = cls.of_centred_ranks(yearly.shape[1])
        weights = np.repeat(counts / counts.sum() / len(_LEVELS), len(_LEVELS))
        for position, sample in enumerate(yearly.swapaxes(0, 1)):
            spread = np.ptp(sample)
            if np.abs(sample).max() <= _LARGEST_RANK and (spread >= _LEAST_RANGE or not spread):
                continue
            distinct, which = np.unique(sample.ravel(), return_inverse=True)
            shares = np.bincount(which, weights)
            reached = np.cumsum(shares)
            chosen = np.searchsorted(reached, _KNOTS - 1e-12).clip(max=len(distinct) - 1)
            scale.is_ranked[position] = False
            scale.values[position] = distinct[chosen]
            scale.ranks[position] = (reached - shares / 2)[chosen]  # ties share their mean rank
        return scale

    def __call__(self, characteristics: np.ndarray) -> np.ndarray:
        """The ranks, (q, n), of the characteristics of n assets, (n, q)."""
        ranks = np.clip(np.ascontiguousarray(characteristics.T) + 0.5, 0, 1)
        for position in np.flatnonzero(~self.is_ranked):
            points = self.values[position], self.ranks[position]
            ranks[position] = np.interp(characteristics[:, position], *points)
        return ranks
