"""Ranks, quantiles and rank correlations across stocks, for many months at once."""

import numpy as np

_VALUES_AT_ONCE = 100_000  # ranking needs several arrays of this size
_TIE = 13  # at which forecasts tie, so that rounding cannot order them


def monthly_ranks(values: np.ndarray) -> np.ndarray:
    """The (month, asset) ranks from 1 within each month, with ties averaged. NaN stays NaN."""
    if values.size == 0:
        return values
    if len(values) > 1 and values.size > _VALUES_AT_ONCE:
        return np.concatenate([monthly_ranks(half) for half in np.array_split(values, 2)])
    absent = np.isnan(values)
    keys = np.where(absent, np.inf, values)  # NumPy's fast sort gives up on NaN
    order = np.argsort(keys, axis=1)
    ordered = np.take_along_axis(keys, order, axis=1)
    new = np.ones(values.shape, dtype=bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(new)
    ties = np.diff(starts, append=values.size)
    middles = np.repeat(starts % values.shape[1] + (ties + 1) / 2, ties)
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, middles.reshape(values.shape), axis=1)
    ranks[absent] = np.nan
    return ranks


def forecast_ranks(forecasts: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The ranks of the forecasts where `among` holds, and NaN elsewhere."""
    return monthly_ranks(np.where(among, without_rounding(forecasts), np.nan))


def signal_ranks(signals: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The same for signals, whose scale is unknown: they tie if their leading digits agree."""
    return monthly_ranks(np.where(among, without_rounding(signals, is_signal=True), np.nan))


def without_rounding(values: np.ndarray, *, is_signal: bool = False) -> np.ndarray:
    """Forecasts or signals, made equal where only rounding tells them apart."""
    if not is_signal:
        return values.round(_TIE)
    digits, exponents = np.frexp(values)
    return np.asarray(np.ldexp(digits.round(_TIE), exponents))


def without_tied_months(ranks: np.ndarray) -> np.ndarray:
    """The ranks, with NaN throughout a month whose values are all the same."""
    middle = ((~np.isnan(ranks)).sum(axis=1, keepdims=True) + 1) / 2
    return np.where((ranks > middle).any(axis=1, keepdims=True), ranks, np.nan)


def quantile_of(ranks: np.ndarray, n_quantiles: int) -> np.ndarray:
    """Each rank's quantile in its month, from 0; -1 for NaN. Ties stay together."""
    ranked = ~np.isnan(ranks)
    count = np.maximum(ranked.sum(axis=1, keepdims=True), 1)
    return np.where(ranked, np.floor((ranks - 0.5) * n_quantiles / count), -1).astype(int)


def rank_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The monthly correlations of two sets of ranks of the same assets; NaN if one is all tied."""
    ranked = ~np.isnan(first)
    middle = (ranked.sum(axis=1, keepdims=True) + 1) / 2
    a, b = (np.where(ranked, ranks - middle, 0.0) for ranks in (first, second))
    return ratio((a * b).sum(axis=1), np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1)))


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient where the denominator is positive, and NaN elsewhere."""
    empty = np.full(np.broadcast(numerator, denominator).shape, np.nan)
    return np.asarray(np.divide(numerator, denominator, out=empty, where=denominator > 0))
