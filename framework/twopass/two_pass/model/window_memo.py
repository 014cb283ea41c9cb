"""The sums of monomials that a thread keeps from one expanding window for the next.

A refit a few months later has the same rows and some more, with the instruments standardised
anew. So an asset's sums are re-expressed in the new instruments, and the new months are added.
Nothing is taken on trust: the drivers are compared here, and each asset's own data by a
fingerprint in the kernel. Whatever does not match is summed from scratch, with the same result up
to rounding. Sums only ever pass from a window to one that contains it.
"""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from twopass.two_pass.kernels.memory import aligned_zeros, padded
from twopass.two_pass.model.regressors import Regressors

_MOST_BYTES = 48 * 2**20  # a thread's; 256 assets of the paper's width take 32 MB
_MOST_NEW_MONTHS = 24
_ROUNDING = 1e-14  # of an instrument's largest value
_thread = threading.local()


@dataclass(frozen=True)
class Memo:
    """A window's drivers, and the slots that its assets' sums go to. See `Monomials`."""

    regressors: Regressors
    drivers: np.ndarray
    window: int
    length_before: int  # zero unless this window continues the last
    slopes: np.ndarray
    shifts: np.ndarray
    slots: np.ndarray
    keys: np.ndarray
    written_in: np.ndarray


def memo_for(regressors: Regressors, drivers: np.ndarray, n_assets: int, slot_size: int) -> Memo:
    """The memo of this window. It gets room for the assets once a window has been continued."""
    last: Memo | None = getattr(_thread, "memo", None)
    unchanged = np.ones(drivers.shape[1]), np.zeros(drivers.shape[1])
    if last is None or last.regressors != regressors:
        memo = Memo(regressors, drivers, 2, 0, *unchanged, **_room(regressors, 1, slot_size))
    else:
        change = _change_of_scale(last.drivers, drivers, len(regressors.terms))
        slopes, shifts = change or unchanged
        memo = replace(
            last,
            drivers=drivers,
            window=last.window + 1,
            length_before=len(last.drivers) if change else 0,
            slopes=slopes,
            shifts=shifts,
        )
        most = max(_MOST_BYTES // (8 * slot_size), 1)
        if (
            change
            and len(drivers) > len(last.drivers)
            and len(last.slots) < min(n_assets + 1, most)
        ):
            # A little room to spare, since more assets qualify as the window grows.
            memo = replace(memo, **_room(regressors, min(n_assets + 17, most), slot_size))
    _thread.memo = memo
    return memo


def forget() -> None:
    """Free this thread's memo."""
    _thread.memo = None


def _room(regressors: Regressors, n_slots: int, slot_size: int) -> dict[str, Any]:
    return {
        "slots": aligned_zeros(n_slots, slot_size),
        "keys": aligned_zeros(n_slots, padded(len(regressors.characteristics) + 2)),
        "written_in": np.zeros(n_slots, dtype=np.int64),
    }


def _change_of_scale(
    before: np.ndarray, now: np.ndarray, n_terms: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The slopes and shifts that turn the earlier drivers into the first rows of the present ones.

    None unless they exist, move only the instruments, and are too mild to cost any digits.
    """
    if not 0 <= len(now) - len(before) <= _MOST_NEW_MONTHS:
        return None
    now, instruments = now[: len(before)], slice(1, n_terms)
    slopes, shifts = np.ones(now.shape[1]), np.zeros(now.shape[1])
    if np.array_equal(before, now):
        return slopes, shifts
    old, new = (np.array(values[:, instruments].T, order="C") for values in (before, now))
    with np.errstate(all="ignore"):
        slopes[instruments] = new.std(axis=1) / old.std(axis=1)
        shifts[instruments] = new.mean(axis=1) - slopes[instruments] * old.mean(axis=1)
        is_mild = (abs(np.log2(slopes)) < 1).all() and (abs(shifts) <= now.std(axis=0)).all()
        allowed = np.zeros(now.shape[1])
        allowed[instruments] = _ROUNDING * abs(new).max(axis=1)
        fits = (abs(before * slopes + shifts - now) <= allowed).all()
    return (slopes, shifts) if is_mild and fits else None
