"""Which distinct sums make up an asset's cross products.

Each column is a product of at most two series (instruments and factors), or of one series and a
characteristic, so many entries of X'X are the same sum. Two small matrix products hold them all:

- monomials of degree two in the series, against a characteristic times another or times y;
- monomials of degree three, against one characteristic, y or one instrument.

At the paper's width that is 15,000 multiplications a month, where X'X takes 24,000.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from twopass.two_pass.compiler.memory import aligned_zeros, padded, staggered
from twopass.two_pass.kernels.workspaces import MONTHS_AT_ONCE, BlockFit, Monomials
from twopass.two_pass.model.regressors import Regressors
from twopass.two_pass.model.window_memo import memo_for

# Below, X'X is as quick. Above, the offsets no longer fit in the processor's cache.
_WIDTHS = range(48, 600)


@dataclass(frozen=True)
class _Plan:
    """The tables that depend on the regressors alone. `workspaces.Monomials` describes most."""

    powers: np.ndarray  # (monomial, 3): its series, where 0 is the constant
    n_quadratic: int
    n_pairs: int
    pair_sums_start: int
    slot_size: int
    offsets: np.ndarray
    multipliers: np.ndarray
    # Shifting the instruments expands a monomial into terms, each without some of them.
    term_starts: np.ndarray
    sources: np.ndarray  # the monomial that each term is a multiple of
    term_series: np.ndarray  # (term, 3): the series of the monomial that it came from
    is_dropped: np.ndarray  # (term, 3)


def suits(regressors: Regressors) -> bool:
    """Tell whether monomials give these regressors' cross products sooner than X'X does."""
    return bool(regressors.characteristics) and regressors.size in _WIDTHS


def monomials_workspace(
    regressors: Regressors, series: np.ndarray, is_used: np.ndarray, fit: BlockFit
) -> Monomials:
    """Lay out the kernels' memory, for `series` of (T, P + K): the terms and then the factors."""
    plan = _plan(regressors)
    n_instruments = len(regressors.instruments)
    q = len(regressors.characteristics)
    multipliers = aligned_zeros(padded(is_used.size + 1))
    multipliers[: is_used.size] = np.where(is_used, plan.multipliers, 0.0)
    multipliers[is_used.size] = 1.0
    series = np.array(series, dtype=float, order="C")
    memo = memo_for(regressors, series, fit.n_assets, plan.slot_size)
    parts = np.where(
        plan.is_dropped, memo.change.shifts[plan.term_series], memo.change.slopes[plan.term_series]
    )
    return Monomials(
        fit=fit,
        n_instruments=n_instruments,
        series=series,
        n_monomials=len(plan.powers),
        n_quadratic=plan.n_quadratic,
        powers=plan.powers.ravel(),
        table=aligned_zeros(len(series), staggered(len(plan.powers))),
        own=aligned_zeros(MONTHS_AT_ONCE, padded(q + 1 + n_instruments) + 8),
        is_observed=aligned_zeros(MONTHS_AT_ONCE),
        n_pairs=plan.n_pairs,
        pairs=aligned_zeros(MONTHS_AT_ONCE, staggered(plan.n_pairs + 8)),
        slots=memo.slots.sums,
        pair_sums_start=plan.pair_sums_start,
        offsets=plan.offsets,
        multipliers=multipliers,
        n_slots=len(memo.slots.sums),
        window=memo.window,
        length_before=memo.length_before,
        written_in=memo.slots.written_in,
        keys=memo.slots.keys,
        key=aligned_zeros(memo.slots.keys.shape[1]),
        key_weights=np.random.default_rng(0).uniform(1, 2, len(series)),
        slopes=memo.change.slopes,
        shifts=memo.change.shifts,
        term_starts=plan.term_starts,
        sources=plan.sources,
        shares=parts.prod(axis=1),
    )


@lru_cache(maxsize=8)
def _plan(regressors: Regressors) -> _Plan:
    p = len(regressors.instruments)
    q = len(regressors.characteristics)
    series, scalers = _factorised(regressors)
    y = regressors.size
    penalised = regressors.penalised

    # Each cross product is of a left and a right column: four series and two scalers in all.
    left = np.r_[penalised, regressors.free][:, None]
    right = np.r_[penalised, y][None, :]
    left, right = np.broadcast_arrays(left, right)
    left = left.ravel()
    right = right.ravel()
    powers = np.sort(np.c_[series[left], series[right]])
    low, high = np.sort([scalers[left], scalers[right]], axis=0)

    # With no characteristic and no y, a product has an instrument to take their place.
    plain = np.flatnonzero(high == 0)
    first = (powers[plain] > 0).argmax(axis=1)
    own = high - 1
    own[plain] = q + powers[plain, first]
    powers[plain, first] = 0
    shape = (1 + p + len(regressors.factors),) * 3
    codes = np.ravel_multi_index(tuple(powers[:, 1:].T), shape)
    distinct, monomial = np.unique(codes, return_inverse=True)
    n_quadratic = int(np.searchsorted(distinct, shape[0] ** 2))

    # Find each cross product's offset in a slot, among the own sums or the pair sums.
    pair_starts = np.r_[0, np.cumsum(q + 1 - np.arange(q))]
    own_rows = _in_fours(q + 1 + p) + 1
    own_width = padded(distinct.size)
    pair_rows = _in_fours(n_quadratic)
    pair_width = padded(int(pair_starts[-1]))
    n_own = own_rows * own_width
    paired = n_own + monomial * pair_width + pair_starts[low - 1] + high - low
    zero = n_own + pair_rows * pair_width
    offsets = np.full((regressors.size, padded(penalised.size + 1)), zero, dtype=np.int32)
    found = np.where(low > 0, paired, own * own_width + monomial)
    offsets[:, : penalised.size + 1] = found.reshape(regressors.size, -1)
    multipliers = np.ones(regressors.size)
    multipliers[regressors.term_term] = regressors._doubling

    # Expand each monomial by every choice of instruments that a shift can take the place of.
    powers = np.column_stack(np.unravel_index(distinct, shape)).astype(np.int64)
    choices = np.array(list(product([False, True], repeat=3)))
    is_instrument = (powers > 0) & (powers <= p)
    origin, choice = np.nonzero((is_instrument[:, None] | ~choices).all(axis=2))
    remaining = np.sort(np.where(choices[choice], 0, powers[origin]))
    lowered = np.ravel_multi_index(tuple(remaining.T), shape)
    return _Plan(
        powers=powers,
        n_quadratic=n_quadratic,
        n_pairs=int(pair_starts[-1]),
        pair_sums_start=n_own,
        slot_size=zero + 8,
        offsets=offsets.ravel(),
        multipliers=multipliers[penalised],
        term_starts=np.searchsorted(origin, np.arange(len(powers) + 1)).astype(np.int64),
        sources=np.searchsorted(distinct, lowered).astype(np.int64),
        term_series=powers[origin],
        is_dropped=choices[choice],
    )


def _factorised(regressors: Regressors) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's two series, and its characteristic counted from 1, or 0 for none.

    y follows the columns, as if it were a last characteristic.
    """
    n_terms = len(regressors.terms)
    series = np.zeros((regressors.size + 1, 2), dtype=np.int64)
    for (first, second), column in np.ndenumerate(regressors.term_term):
        series[column] = first, second
    for (term, _), column in np.ndenumerate(regressors.term_characteristic):
        series[column] = term, 0
    for (factor, term), column in np.ndenumerate(regressors.factor_term):
        series[column] = n_terms + factor, term
    for (factor, _), column in np.ndenumerate(regressors.factor_characteristic):
        series[column] = n_terms + factor, 0
    return series, np.r_[regressors._scaler_of, len(regressors.characteristics) + 1].astype(int)


def _in_fours(count: int) -> int:
    """Round up to a multiple of four, since the kernels take four rows at a time."""
    return (count + 3) // 4 * 4
