"""The sums of monomials that a thread keeps from one expanding window for the next.

A refit a few months later has the same rows and some more, with the instruments standardised
anew. So an asset's sums are re-expressed in the new instruments, and the new months are added.
Nothing is taken on trust: the series are compared here, and each asset's own data by a
fingerprint in the kernel. Whatever does not match is summed from scratch, with the same result up
to rounding. Sums only ever pass from a window to one that contains it.

This saves about a fifth of the time of a campaign with monthly refits, at the paper's width.
"""

import threading
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from twopass.two_pass.compiler.memory import aligned_zeros, padded
from twopass.two_pass.model.regressors import Regressors

_MOST_BYTES = 48 * 2**20  # a thread's; 256 assets of the paper's width take 32 MB
_MOST_NEW_MONTHS = 24
_ROUNDING = 1e-14  # of an instrument's largest value
_SPARE_SLOTS = 16  # more assets qualify as the window grows
_FIRST_WINDOW = 2  # so that an empty slot, written in window 0, is never from the window before


class ChangeOfScale(NamedTuple):
    """How one window's series follow from the last one's: each times a slope, plus a shift."""

    slopes: np.ndarray
    shifts: np.ndarray


@dataclass(frozen=True)
class Slots:
    """The room for the sums of some assets. Slot 0 serves all assets that get none of their own."""

    sums: np.ndarray  # (slot, sum)
    keys: np.ndarray  # (slot, characteristic): the fingerprint of the data that were summed
    written_in: np.ndarray  # (slot,): the window in which that was


@dataclass(frozen=True)
class Memo:
    """What is known of a thread's latest window."""

    regressors: Regressors
    series: np.ndarray  # (T, P + K): the terms and the factors
    window: int  # counts the windows
    length_before: int  # the months of the last window, or zero if this one does not continue it
    change: ChangeOfScale
    slots: Slots


# Not a `threading.local`, since `forget` runs in another thread than the fits on a worker.
_memos: WeakKeyDictionary[threading.Thread, Memo] = WeakKeyDictionary()


def memo_for(regressors: Regressors, series: np.ndarray, n_assets: int, slot_size: int) -> Memo:
    """Move this thread's memo on to a new window, and return it.

    It gets room for the assets only once a window has been continued, so a single fit needs none.
    """
    thread = threading.current_thread()
    last = _memos.get(thread)
    no_change = ChangeOfScale(np.ones(series.shape[1]), np.zeros(series.shape[1]))
    if last is None or last.regressors != regressors:
        slots = _empty_slots(regressors, 1, slot_size)
        memo = Memo(regressors, series, _FIRST_WINDOW, 0, no_change, slots)
    elif change := _change_of_scale(last.series, series, len(regressors.terms)):
        slots = last.slots
        most_slots = max(_MOST_BYTES // (8 * slot_size), 1)
        needed_slots = min(1 + n_assets, most_slots)
        if len(series) > len(last.series) and len(slots.sums) < needed_slots:
            n_slots = min(needed_slots + _SPARE_SLOTS, most_slots)
            slots = _empty_slots(regressors, n_slots, slot_size)
        memo = Memo(regressors, series, last.window + 1, len(last.series), change, slots)
    else:
        memo = Memo(regressors, series, last.window + 1, 0, no_change, last.slots)
    _memos[thread] = memo
    return memo


def forget() -> None:
    """Free the memos of all threads. A fit that is running keeps its own until it ends."""
    _memos.clear()


def _empty_slots(regressors: Regressors, n_slots: int, slot_size: int) -> Slots:
    return Slots(
        sums=aligned_zeros(n_slots, slot_size),
        keys=aligned_zeros(n_slots, padded(len(regressors.characteristics) + 2)),
        written_in=np.zeros(n_slots, dtype=np.int64),
    )


def _change_of_scale(before: np.ndarray, now: np.ndarray, n_terms: int) -> ChangeOfScale | None:
    """Find the change that turns the earlier series into the first rows of the present ones.

    Return None unless it exists, moves only the instruments, and is too mild to cost any digits.
    """
    if not 0 <= len(now) - len(before) <= _MOST_NEW_MONTHS:
        return None
    now = now[: len(before)]
    instruments = slice(1, n_terms)
    slopes = np.ones(now.shape[1])
    shifts = np.zeros(now.shape[1])
    if np.array_equal(before, now):
        return ChangeOfScale(slopes, shifts)
    old, new = (np.array(values[:, instruments].T, order="C") for values in (before, now))
    with np.errstate(all="ignore"):
        slopes[instruments] = new.std(axis=1) / old.std(axis=1)
        shifts[instruments] = new.mean(axis=1) - slopes[instruments] * old.mean(axis=1)
        is_mild = (abs(np.log2(slopes)) < 1).all() and (abs(shifts) <= now.std(axis=0)).all()
        allowed = np.zeros(now.shape[1])
        allowed[instruments] = _ROUNDING * abs(new).max(axis=1)
        fits = (abs(before * slopes + shifts - now) <= allowed).all()
    return ChangeOfScale(slopes, shifts) if is_mild and fits else None
