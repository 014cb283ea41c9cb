"""Which distinct sums make up an asset's cross products.

Each column is a product of at most two drivers (instruments and factors), or of one driver and a
characteristic, so many entries of X'X are the same sum. Two small matrix products hold them all:

- monomials of degree two in the drivers, against a characteristic times another or times y;
- monomials of degree three, against one characteristic, y or one instrument.

At the paper's width that is 15,000 multiplications a month, where X'X takes 24,000.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from twopass.two_pass.kernels.memory import aligned_zeros, padded
from twopass.two_pass.kernels.workspaces import MONTHS_AT_ONCE, Fit, Monomials
from twopass.two_pass.model.regressors import Regressors
from twopass.two_pass.model.window_memo import memo_for

# Below, X'X is as quick. Above, the offsets no longer fit in the processor's cache.
_WIDTHS = range(48, 600)


@dataclass(frozen=True)
class _Plan:
    powers: np.ndarray
    n_quadratic: int
    n_pairs: int
    pair_sums_start: int
    slot_size: int
    offsets: np.ndarray
    multipliers: np.ndarray
    # Shifting the instruments expands a monomial into terms, each without some of them.
    term_starts: np.ndarray
    sources: np.ndarray  # the monomial that each term is a multiple of
    term_drivers: np.ndarray  # (term, 3): the drivers of the monomial that it came from
    is_dropped: np.ndarray  # (term, 3)


def suits(regressors: Regressors) -> bool:
    return bool(regressors.characteristics) and regressors.size in _WIDTHS


def monomials_workspace(
    regressors: Regressors, drivers: np.ndarray, is_used: np.ndarray, fit: Fit
) -> Monomials:
    """The kernels' memory, for `drivers` of (T, P + K): the terms and then the factors."""
    plan = _plan(regressors)
    n_instruments, q = len(regressors.instruments), len(regressors.characteristics)
    multipliers = aligned_zeros(padded(is_used.size + 1))
    multipliers[: is_used.size], multipliers[is_used.size] = plan.multipliers * is_used, 1.0
    drivers = np.array(drivers, dtype=float, order="C")
    memo = memo_for(regressors, drivers, fit.n_assets, plan.slot_size)
    parts = np.where(
        plan.is_dropped, memo.shifts[plan.term_drivers], memo.slopes[plan.term_drivers]
    )
    return Monomials(
        fit=fit,
        n_instruments=n_instruments,
        drivers=drivers,
        n_monomials=len(plan.powers),
        n_quadratic=plan.n_quadratic,
        powers=plan.powers.ravel(),
        table=aligned_zeros(len(drivers), padded(len(plan.powers)) | 8),
        own=aligned_zeros(MONTHS_AT_ONCE, padded(q + 1 + n_instruments) + 8),
        is_observed=aligned_zeros(MONTHS_AT_ONCE),
        n_pairs=plan.n_pairs,
        pairs=aligned_zeros(MONTHS_AT_ONCE, (padded(plan.n_pairs) + 8) | 8),
        slots=memo.slots,
        pair_sums_start=plan.pair_sums_start,
        offsets=plan.offsets,
        multipliers=multipliers,
        n_slots=len(memo.slots),
        window=memo.window,
        length_before=memo.length_before,
        written_in=memo.written_in,
        keys=memo.keys,
        key=aligned_zeros(memo.keys.shape[1]),
        key_weights=np.random.default_rng(0).uniform(1, 2, len(drivers)),
        slopes=memo.slopes,
        shifts=memo.shifts,
        term_starts=plan.term_starts,
        sources=plan.sources,
        shares=parts.prod(axis=1),
    )


@lru_cache(maxsize=8)
def _plan(regressors: Regressors) -> _Plan:
    p, q = len(regressors.instruments), len(regressors.characteristics)
    drivers, scalers = _factorised(regressors)
    y, penalised = regressors.size, regressors.penalised
    left, right = np.r_[penalised, regressors.free][:, None], np.r_[penalised, y][None, :]
    left, right = np.broadcast_arrays(left, right)
    left, right = left.ravel(), right.ravel()
    powers = np.sort(np.c_[drivers[left], drivers[right]])
    low, high = np.sort([scalers[left], scalers[right]], axis=0)

    # With no characteristic and no y, a product has an instrument to take their place.
    plain = np.flatnonzero(high == 0)
    first = (powers[plain] > 0).argmax(axis=1)
    own = high - 1
    own[plain], powers[plain, first] = q + powers[plain, first], 0
    shape = (1 + p + len(regressors.factors),) * 3
    codes = np.ravel_multi_index(tuple(powers[:, 1:].T), shape)
    distinct, monomial = np.unique(codes, return_inverse=True)
    n_quadratic = int(np.searchsorted(distinct, shape[0] ** 2))

    pair_starts = np.r_[0, np.cumsum(q + 1 - np.arange(q))]
    own_shape = (q + 1 + p + 3) // 4 * 4 + 1, padded(distinct.size)
    pair_shape = (n_quadratic + 3) // 4 * 4, padded(int(pair_starts[-1]))
    n_own = own_shape[0] * own_shape[1]
    paired = n_own + monomial * pair_shape[1] + pair_starts[low - 1] + high - low
    zero = n_own + pair_shape[0] * pair_shape[1]
    offsets = np.full((regressors.size, padded(penalised.size + 1)), zero, dtype=np.int32)
    found = np.where(low > 0, paired, own * own_shape[1] + monomial)
    offsets[:, : penalised.size + 1] = found.reshape(regressors.size, -1)
    multipliers = np.ones(regressors.size)
    multipliers[regressors.term_term] = regressors._doubling
    powers = np.column_stack(np.unravel_index(distinct, shape)).astype(np.int64)
    choices = np.array(list(product([False, True], repeat=3)))
    is_instrument = (powers > 0) & (powers <= p)
    origin, choice = np.nonzero((is_instrument[:, None] | ~choices).all(axis=2))
    lowered = np.ravel_multi_index(tuple(np.sort(powers[origin] * ~choices[choice]).T), shape)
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
        term_drivers=powers[origin],
        is_dropped=choices[choice],
    )


def _factorised(regressors: Regressors) -> tuple[np.ndarray, np.ndarray]:
    """Each column's two drivers and its characteristic, 0 for none; y is a last characteristic."""
    n_terms = len(regressors.terms)
    drivers = np.zeros((regressors.size + 1, 2), dtype=np.int64)
    for table, first, has_term in (
        (regressors.term_term, 0, True),
        (regressors.term_characteristic, 0, False),
        (regressors.factor_term, n_terms, True),
        (regressors.factor_characteristic, n_terms, False),
    ):
        row, column = np.indices(table.shape)
        drivers[table] = np.stack([first + row, column * has_term], axis=-1)
    return drivers, np.r_[regressors._scaler_of, len(regressors.characteristics) + 1].astype(int)
