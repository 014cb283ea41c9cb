"""The unused columns of a table of prices that could have changed what was read."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from twopass.sources.files.dates import looks_like_date
from twopass.sources.files.fields import Ledger
from twopass.sources.files.table import SourceTable
from twopass.sources.wording import first_few

_ADJUSTMENT = re.compile(r"(?i)adj|split|divid|factor|facpr|[hq]fq|total.?ret|复权|調整|수정")
_DATE = re.compile(r"(?i)(?<!up)date|datum|timestamp")
_WHOLE_NUMBER = re.compile(r"[-+]?\d+")
_FRACTION_OR_TIME = re.compile(r"\d[.,:]\d")
# A column of numbers with more values than this measures something, and labels no series.
_MOST_NUMBERED_SERIES = 5


def note_unused_adjustments(unused: Sequence[str], key: str, ledger: Ledger) -> None:
    """Name the columns that may hold the adjustments which a table's returns lack."""
    for name in filter(_ADJUSTMENT.search, unused):
        ledger.tally(
            "Check the columns that may adjust the close, and are not used. If the close is as "
            f"traded, name them in {key}adjusted_close, {key}split or {key}dividend",
            1,
            name,
        )


def note_other_dates(
    table: SourceTable, date: str, unused: Sequence[str], key: str, ledger: Ledger
) -> None:
    """Name the unused columns that hold other dates than the column `date`."""
    if not (names := list(filter(_DATE.search, unused))):
        return
    used, *others = table.first_cells([table.names.index(name) for name in (date, *names)])
    for name, cells in zip(names, others, strict=True):
        differ = any(one[:10] != other[:10] for one, other in zip(used, cells, strict=False))
        if differ and all(map(looks_like_date, cells)):
            ledger.tally(
                "Check the columns with other dates than those that were used. If they are the "
                f"days of the prices, name them in {key}date",
                1,
                f"{name} beside {date or 'the first column'}",
            )


def first_with_several(pairs: Collection[tuple[str, str]]) -> str | None:
    """Describe the first label that is paired with several others, or return None."""
    partners = defaultdict(list)
    for label, other in sorted(pairs):
        partners[label].append(other)
    several = ((label, others) for label, others in partners.items() if len(others) > 1)
    return next((f"{label} is {first_few(others, 3, ' and ')}" for label, others in several), None)


def columns_of_labels(table: SourceTable, positions: Sequence[int]) -> list[str]:
    """Return the names of those of some columns that hold neither fractions nor times."""
    firsts = zip(positions, table.first_cells(positions) if positions else [], strict=True)
    return [
        table.name_at(i) for i, cells in firsts if not any(map(_FRACTION_OR_TIME.search, cells))
    ]


def advice_on_series(
    keys: np.ndarray, columns: Mapping[str, np.ndarray], labels: Mapping[str, list[str]], key: str
) -> str | None:
    """Say which column tells apart the rows that share a ticker and a day, and how to choose.

    `keys` stand for each row's ticker and day, and `columns` number their cells in `labels`.
    """
    _, groups = np.unique(keys, return_inverse=True)
    n_groups = groups.max() + 1
    codes = {
        name: np.nan_to_num(values, nan=len(labels[name])).astype(int)
        for name, values in columns.items()
        if len(labels[name]) <= _MOST_NUMBERED_SERIES
        or not all(map(_WHOLE_NUMBER.fullmatch, labels[name]))
    }
    parts = {name: len(np.unique(own * n_groups + groups)) for name, own in codes.items()}
    if max(parts.values(), default=0) <= n_groups:
        return None
    name = max(parts, key=lambda name: (parts[name], -len(labels[name])))
    counts = np.bincount(codes[name])[: len(labels[name])]
    texts = [labels[name][i] for i in np.argsort(-counts, stable=True)]
    found = f"The column {name!r} tells such rows apart ({first_few(texts, 5, ', ')})."
    as_asset = f"If that column names the stocks, set {key}asset to it."
    if counts.max() < n_groups / 2:
        return f"{found} {as_asset}"
    return (
        f'{found} To keep one series, set {key}where = {{ "{name}" = ["{texts[0]}"] }}. {as_asset}'
    )
