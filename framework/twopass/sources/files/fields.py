"""What a reader asks of a table's columns, and the count of the rows that it got."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources import limits
from twopass.sources.wording import first_few

NO_DATE = np.iinfo(np.int32).max
NO_LABEL = -1


@dataclass(frozen=True)
class Number:
    """A column to read as floats.

    If `units` is "percent", the values become decimals. With `letters`, a single letter marks a
    missing value, as do the numbers in `missing`. If it `may_be_text` and proves to be, all its
    values are missing, and the ledger names it.
    """

    column: str
    units: str | None = None
    letters: bool = False
    missing: tuple[float, ...] = ()
    may_be_text: bool = False


@dataclass(frozen=True)
class Flag:
    """A column to read as 1 where the cell is one of `texts`, NaN where it is empty, and else 0."""

    column: str
    texts: tuple[str, ...]


@dataclass(frozen=True)
class Category:
    """A column of text or numbers to read as floats, which number its values in `codes`.

    A missing value is NaN. The words in `labels` are never taken for one.
    """

    column: str
    codes: dict[str, int]
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Date:
    """A column to read as days since 1970. If `optional`, an empty or open end is `NO_DATE`.

    A month without a day is its first day, or its last if the date `ends_month`.
    """

    column: str
    optional: bool = False
    ends_month: bool = False


@dataclass(frozen=True)
class Label:
    """A column of identifiers to read as integers, which number them in `codes`.

    If it is `numeric`, 001690 and 1690.0 are the same. If it is `optional`, an empty cell is
    `NO_LABEL`.
    """

    column: str
    codes: dict[str, int]
    numeric: bool = False
    optional: bool = False


Field = Number | Flag | Category | Date | Label
# Some rows of a table, as an array for each field. A key is a `Column` that a formula uses, or a
# word for a field with a role, such as "asset", "day" or "month".
RowBatch = dict[Any, np.ndarray]


@dataclass
class Ledger:
    """The record of what happened to a source's rows, for the audit.

    Attributes:
        read: How many rows were read.
        dropped: How many of them each rule dropped.
        notes: Finished sentences for the user.
        counts: How often each event happened that can recur in many rows or files.
        examples: The places where each of those events happened.
        text_columns: The columns that were asked for as numbers, and proved to be text.
    """

    read: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)
    text_columns: set[str] = field(default_factory=set)

    def tally(self, what: str, count: int | np.integer, example: str) -> None:
        """Count an event that can recur, so that the audit has a single note on it."""
        if count:
            self.counts[what] += int(count)
            self.examples.setdefault(what, []).append(example)

    def add(self, other: "Ledger") -> None:
        """Add another ledger's counts and notes to this one."""
        self.read += other.read
        self.dropped += other.dropped
        self.notes += other.notes
        self.counts += other.counts
        self.text_columns |= other.text_columns
        for what, examples in other.examples.items():
            self.examples.setdefault(what, []).extend(examples)

    def all_notes(self) -> list[str]:
        """Return the notes, and then one for each event that was tallied."""
        return self.notes + [
            f"{what}: {count:,} ({first_few(list(dict.fromkeys(self.examples[what])))})."
            for what, count in self.counts.items()
        ]

    def drop(self, rule: str, count: int | np.integer) -> None:
        """Record that a rule dropped so many rows."""
        if count:
            self.dropped[rule] += int(count)

    def describe_dropped(self) -> str:
        """Return each rule with the number of rows that it dropped, or "" if none did."""
        return "; ".join(f"{rule}: {count:,}" for rule, count in self.dropped.items())


def narrowed(values: np.ndarray) -> np.ndarray:
    """Return floats in single precision if that changes none of them, and else as they are."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if ((single == values) | np.isnan(single)).all() else values


def concatenate(
    batches: Iterator[RowBatch],
    origin: str,
    *,
    allow_none: bool = False,
    narrow: Collection[Any] = (),
) -> RowBatch:
    """Join batches in buffers that grow in place, so that no value is ever held twice.

    The fields in `narrow` come in single precision, if that changes none of their values.
    """
    buffers: dict[Any, bytearray] = {}
    types: dict[Any, np.dtype] = {}
    n_values = 0
    for batch in batches:
        n_values += sum(map(len, batch.values()))
        limits.check_limit(
            n_values, limits.VALUES_IN_MEMORY, f"Values taken from {origin}", "Use fewer columns."
        )
        for name, array in batch.items():
            if name in narrow and types.get(name, np.float32) == np.float32:
                array = narrowed(array)
                if name in buffers and array.dtype != np.float32:
                    earlier = np.frombuffer(buffers[name], np.float32)
                    buffers[name] = bytearray(earlier.astype(array.dtype).data)
            buffers.setdefault(name, bytearray()).extend(np.ascontiguousarray(array).data)
            types[name] = array.dtype
    if not n_values:
        if allow_none:
            return {}
        raise DataError(f"{origin} has no rows of data.")
    return {name: np.frombuffer(buffer, types[name]) for name, buffer in buffers.items()}
