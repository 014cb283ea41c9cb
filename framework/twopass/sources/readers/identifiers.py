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
from twopass.sources.wording import first_few

_WHOLE_NUMBER = re.compile(r"([1-9][0-9]{0,29}|0)(?:[.,]0{1,2}|[.,]0{4,})?")
# The exponent needs its sign, which a CUSIP such as 12345E10 lacks.
_SCIENTIFIC = re.compile(r"[1-9](?:[.,](?P<decimals>[0-9]{1,29}))?[eE][+](?P<exponent>[0-9]{1,2})")


def match_identifiers(labels: Sequence[str], known: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Return each label's position in `known`, or -1, and notes on how they were matched.

    A whole number matches in any spelling, such as 10001.0, if neither side has it twice.
    """
    positions = {label: i for i, label in enumerate(known)}
    found = np.array([positions.get(label, -1) for label in labels], np.int32)
    if (found >= 0).all():
        return found, []
    labels_by_number = _grouped(labels, _whole_number)
    known_by_number = _grouped(known, _whole_number)
    numbers = sorted({*labels_by_number, *known_by_number})
    respelt = []
    for i in np.flatnonzero(found < 0).tolist():
        number = _whole_number(labels[i])
        if len(labels_by_number.get(number, ())) == len(known_by_number.get(number, ())) == 1:
            other = known_by_number[number][0]
            # A rounded spelling matches only if no other number could have been rounded to it.
            margin = max(_rounding(labels[i]), _rounding(other))
            if bisect_right(numbers, number + margin) - bisect_left(numbers, number - margin) == 1:
                found[i] = positions[other]
                respelt.append(f"{labels[i]!r} to {other!r}")
    notes = []
    if respelt:
        notes.append(f"Identifiers matched as numbers: {len(respelt):,} ({first_few(respelt, 3)}).")
    alike = _grouped(known, _simplified)
    near = [
        f"{labels[i]!r} and {alike[key][0]!r}"
        for i in np.flatnonzero(found < 0).tolist()
        if (key := _simplified(labels[i])) in alike
    ]
    if near:
        notes.append(
            "Check the identifiers that match none, but differ from one only by case, width or "
            f"punctuation: {len(near):,} ({first_few(near)})."
        )
    return found, notes


def notes_on_identifiers(labels: Sequence[str], origin: str) -> Iterator[str]:
    """Yield notes on a source's identifiers that may mean the same asset, or none."""
    alike = [group for group in _grouped(labels, _simplified).values() if len(group) > 1]
    if alike:
        shown = first_few([" and ".join(map(repr, group[:4])) for group in alike])
        yield (
            f"Check the identifiers of {origin} that differ only by case, width or punctuation, "
            f"and are kept as separate assets: {len(alike):,} ({shown})."
        )
    if errors := [repr(label) for label in labels if re.match(SPREADSHEET_ERROR, label.lower())]:
        shown = first_few(errors)
        yield f"Check the identifiers of {origin} that are a spreadsheet's errors: {shown}."


def _grouped(labels: Iterable[str], key: Callable[[str], Hashable]) -> dict[Any, list[str]]:
    """Group labels by their key, and leave out those whose key is None."""
    groups = defaultdict(list)
    for label in labels:
        if (value := key(label)) is not None:
            groups[value].append(label)
    return dict(groups)


def _whole_number(label: str) -> Any:
    """Return the whole number that a label spells, or None. Leading zeros make it text."""
    if found := _WHOLE_NUMBER.fullmatch(label):
        return int(found[1])
    if _SCIENTIFIC.fullmatch(label):
        value = Decimal(label.replace(",", "."))
        return int(value) if value == int(value) else None
    return None


def _rounding(label: str) -> int:
    """Return how far a number such as 1.23E+04 may lie from the one that was rounded to it."""
    found = _SCIENTIFIC.fullmatch(label)
    # R writes exactly 100000 as 1e+05.
    if not found or not found["decimals"]:
        return 0
    return int(10 ** max(int(found["exponent"]) - len(found["decimals"]), 0) // 2)


def _simplified(label: str) -> str:
    """Return a label without case, punctuation or leading zeros, to find look-alikes."""
    text = fold(label)
    number = _whole_number(text)
    return str(number) if number is not None else re.sub(r"[-./_ ]", "", text).lstrip("0")
