"""A column's cells as text, whatever their type in the file."""

import datetime
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twopass.sources.files.names import fold
from twopass.sources.files.numbers import BadCell, is_compound, is_text

# Three zeros could be thousands.
ZERO_DECIMALS = re.compile(r"(?<=\d)[.,](0{1,2}|0{4,})$")


def place_of(bad: BadCell, cells: pa.Array, first_field: pa.Array, rows: np.ndarray) -> str:
    """Return a sentence on the row in which a bad cell first stands, or "" if it is not found."""
    texts, codes = distinct(cells)
    found = np.flatnonzero(np.array([text == str(bad.cell).strip() for text in texts])[codes])
    if not found.size:
        return ""
    beside = "" if cells is first_field else distinct(first_field[found[0] : found[0] + 1])[0][0]
    return f" It is in row {rows[found[0]]:,} of the data{f', at {beside[:40]}' if beside else ''}."


def has_content(columns: list[pa.Array]) -> np.ndarray:
    """Mark the rows in which some cell is not empty."""
    found = np.zeros(len(columns[0]), bool)
    for cells in columns:
        if is_text(cells):
            filled = pc.not_equal(pc.utf8_trim_whitespace(cells), "").fill_null(False)
        else:
            filled = pc.invert(pc.is_null(cells, nan_is_null=True))
        found |= filled.to_numpy(zero_copy_only=False)
        if found.all():
            break
    return found


def distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """Return each different cell as text, and every row's place among them."""
    if is_compound(cells):
        return distinct(pa.array([str(cell or "") for cell in cells.to_pylist()]))
    if pa.types.is_timestamp(cells.type):
        if cells.type.tz:
            cells = pc.local_timestamp(cells)
        cells = cells.cast(pa.date32(), safe=False)
    encoded = cells.dictionary_encode(null_encoding="encode")
    return [as_text(value) for value in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()


def as_text(value: object) -> str:
    if value is None or value != value:  # Only NaN differs from itself.
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value.isoformat() if isinstance(value, datetime.date) else str(value).strip()


def flags(cells: pa.Array, wanted: tuple[str, ...]) -> np.ndarray:
    """Return 1 where a cell is one of `wanted`, NaN where it is empty, and else 0."""
    texts, codes = distinct(cells)
    folded = {fold(text) for text in wanted}
    found = [fold(text) in folded or ZERO_DECIMALS.sub("", text) in folded for text in texts]
    return np.where([text == "" for text in texts], np.nan, found)[codes]
