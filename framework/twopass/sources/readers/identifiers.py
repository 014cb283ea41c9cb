"""Identifiers of assets: matching them across files, and spotting those that only look distinct."""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from twopass.sources.files.names import fold
from twopass.sources.files.numbers import SPREADSHEET_ERROR
from twopass.sources.wording import some

_PLAIN = re.compile(r"([1-9][0-9]{0,29}|0)(?:[.,]0{1,2}|[.,]0{4,})?")
# The exponent needs its sign, which a CUSIP such as 12345E10 lacks.
_SCIENTIFIC = re.compile(r"[1-9](?:[.,]([0-9]{1,29}))?[eE][+]([0-9]{1,2})")


def match_identifiers(labels: Sequence[str], known: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each label's position in `known`, or -1, and notes on how they were matched.

    A whole number matches in any spelling, such as 10001.0, if neither side has it twice.
    """
    positions = {label: i for i, label in enumerate(known)}
    found = np.array([positions.get(label, -1) for label in labels], np.int32)
    if (found >= 0).all():
        return found, []
    ours, theirs = _grouped(labels, _whole_number), _grouped(known, _whole_number)
    numbers, respelt = sorted({*ours, *theirs}), []
    for i in np.flatnonzero(found < 0).tolist():
        number = _whole_number(labels[i])
        if len(ours.get(number, ())) == len(theirs.get(number, ())) == 1:
            (other,) = theirs[number]
            doubt = max(_rounding(labels[i]), _rounding(other))
            if bisect_right(numbers, number + doubt) - bisect_left(numbers, number - doubt) == 1:
                found[i] = positions[other]
                respelt.append(f"{labels[i]!r} to {other!r}")
    notes = []
    if respelt:
        notes.append(f"Identifiers matched as numbers: {len(respelt):,} ({some(respelt, 3)}).")
    alike = _grouped(known, _likeness)
    near = [
        f"{labels[i]!r} and {alike[key][0]!r}"
        for i in np.flatnonzero(found < 0).tolist()
        if (key := _likeness(labels[i])) in alike
    ]
    if near:
        notes.append(
            "Check the identifiers that match none, but differ from one only by case, width or "
            f"punctuation: {len(near):,} ({some(near)})."
        )
    return found, notes


def doubtful_identifiers(labels: Sequence[str], origin: str) -> Iterator[str]:
    """Notes on the identifiers of one source that may stand for the same asset, or for none."""
    twins = [group for group in _grouped(labels, _likeness).values() if len(group) > 1]
    if twins:
        shown = some([" and ".join(map(repr, group[:4])) for group in twins])
        yield (
            f"Check the identifiers of {origin} that differ only by case, width or punctuation, "
            f"and are kept as separate assets: {len(twins):,} ({shown})."
        )
    if errors := [repr(label) for label in labels if re.match(SPREADSHEET_ERROR, label.lower())]:
        yield f"Check the identifiers of {origin} that are a spreadsheet's errors: {some(errors)}."


def _grouped(labels: Iterable[str], key: Callable[[str], Hashable]) -> dict[Any, list[str]]:
    groups = defaultdict(list)
    for label in labels:
        if (value := key(label)) is not None:
            groups[value].append(label)
    return dict(groups)


def _whole_number(label: str) -> Any:
    """The whole number that a label spells, or None. Leading zeros make it text."""
    if found := _PLAIN.fullmatch(label):
        return int(found[1])
    if _SCIENTIFIC.fullmatch(label):
        value = Decimal(label.replace(",", "."))
        return int(value) if value == int(value) else None
    return None


def _rounding(label: str) -> int:
    """How far a number such as 1.23E+04 may lie from the one that was rounded to it."""
    found = _SCIENTIFIC.fullmatch(label)
    # R writes exactly 100000 as 1e+05.
    if not found or not found[1]:
        return 0
    return int(10 ** max(int(found[2]) - len(found[1]), 0) // 2)


def _likeness(label: str) -> str:
    text = fold(label)
    number = _whole_number(text)
    return str(number) if number is not None else re.sub(r"[-./_ ]", "", text).lstrip("0")
