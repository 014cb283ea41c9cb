"""The model confidence set: the strategies whose losses cannot be told from the best's."""

from functools import lru_cache

import numpy as np

from twopass.scoring.statistics.significance import cosine_sums, degrees_of_freedom

_DRAWS = 2000
_BOOTSTRAPS = 1000


def block_length(n: int, horizon: int) -> int:
    """The mean length of the bootstrap's blocks of months."""
    return max(horizon, int(np.sqrt(n)))


def bootstrap_p_values(losses: np.ndarray, horizon: int, seed: int) -> np.ndarray:
    """Hansen, Lunde and Nason's (2011) p-value for each of the distinct columns.

    It makes the draws of `arch.bootstrap.MCS`, whose import would outlast a small run's scoring.
    """
    n, k = losses.shape
    means = losses.mean(axis=0)
    resampled = _stationary_counts(n, block_length(n, horizon), seed) @ losses / n - means
    gaps = resampled[:, :, None] - resampled[:, None, :]
    spread = np.sqrt((gaps**2).mean(axis=0) + np.eye(k))
    if not (spread > 0).all():  # losses a constant apart
        return np.full(k, np.nan)
    return _eliminate((means[:, None] - means) / spread, gaps / spread, n_added=0)


@lru_cache(maxsize=4)
def _stationary_counts(n: int, length: int, seed: int) -> np.ndarray:
    """How often Politis and Romano's (1994) bootstrap draws each month, as (draw, month)."""
    rng = np.random.default_rng(seed)
    draws = [(rng.integers(n, size=n), rng.random(n)) for _ in range(_BOOTSTRAPS)]
    starts, uniform = (np.array(values) for values in zip(*draws, strict=True))
    position = np.arange(n)
    begun = np.maximum.accumulate(np.where(uniform <= 1 / length, position, 0), axis=1)
    months = (np.take_along_axis(starts, begun, axis=1) + position - begun) % n
    bins = months + n * np.arange(_BOOTSTRAPS)[:, None]
    return np.bincount(bins.ravel(), minlength=bins.size).reshape(bins.shape).astype(float)


def fixed_b_p_values(losses: np.ndarray, horizon: int, seed: int) -> np.ndarray:
    """The p-value of each column from the same elimination, with fixed-b statistics.

    Their joint distribution is simulated, with the covariance that the losses show.
    """
    n, k = losses.shape
    count = degrees_of_freedom(n, horizon)
    if count < 1:
        return np.full(k, np.nan)
    observed = _pairwise(np.vstack([losses.mean(axis=0), cosine_sums(losses, count)]))
    # The shape of the covariance, from more cosines than its scale: few would make it singular.
    waves = cosine_sums(losses, min(n - 1, max(4 * count, 2 * k)))
    mixing = np.random.default_rng(seed).standard_normal((_DRAWS, count + 1, len(waves)))
    batches = np.array_split(mixing @ waves, 20)  # a sweep has many pairs
    simulated = np.concatenate([_pairwise(batch) for batch in batches])
    return _eliminate(observed, simulated, n_added=1)


def _eliminate(observed: np.ndarray, simulated: np.ndarray, *, n_added: int) -> np.ndarray:
    """Drop the column with the largest pairwise t until one is left, and give each a p-value.

    With `n_added` of 1, the observed statistics count as one more draw.
    """
    p_values = np.ones(len(observed))
    left = list(range(len(observed)))
    largest = 0.0
    while len(left) > 1:
        among = observed[np.ix_(left, left)]
        extremes = simulated[:, left][:, :, left].max(axis=(1, 2))
        beyond = (extremes > among.max()).sum()
        largest = max(largest, (n_added + beyond) / (n_added + len(simulated)))
        p_values[left.pop(int(among.max(axis=1).argmax()))] = largest
    return p_values


def _pairwise(sums: np.ndarray) -> np.ndarray:
    """The t of each column less each other, from the means in row 0 and the cosine sums below."""
    differences = sums[..., :, None] - sums[..., None, :]
    spread = np.sqrt((differences[..., 1:, :, :] ** 2).mean(axis=-3))
    return np.asarray(differences[..., 0, :, :] / np.maximum(spread, 1e-150))
