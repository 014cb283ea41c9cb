"""Tables as CSV that a spreadsheet cannot mistake for formulas, and that read back exactly."""

import io
from collections.abc import Mapping
from csv import QUOTE_ALL

import numpy as np
import pandas as pd
from pyarrow import csv

# A leading apostrophe marks text. It is doubled where the text has one, so that it can be undone.
_RISKY = ("=", "+", "-", "@", "\t", "\r", "'")
_KINDS = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}


def as_text(value: object) -> object:
    """The value, with an apostrophe in front if it is text that could pass for a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_RISKY) else value


def column_types(table: pd.DataFrame, declared: Mapping[str, str] | None = None) -> dict[str, str]:
    """The columns' types as they are; but an empty table has lost them, and takes the declared."""
    found = {str(name): _KINDS.get(column.dtype.kind, "text") for name, column in table.items()}
    if table.empty and declared:
        return {name: declared.get(name, kind) for name, kind in found.items()}
    return found


def to_csv(table: pd.DataFrame) -> bytes:
    """The content of a table's CSV file."""
    safe = table.copy()
    for i, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "b":
            safe.isetitem(i, np.where(column, "true", "false"))
        elif column.dtype.kind not in _KINDS:
            safe.isetitem(i, column.map(as_text))
    safe.columns = [as_text(name) for name in table.columns]
    text = safe.to_csv(index=False, lineterminator="\n")
    if "\r" in text:  # Python may leave it unquoted, and readers then end the row there
        text = safe.to_csv(index=False, lineterminator="\n", quoting=QUOTE_ALL)
    return str(text).encode()


def from_csv(content: bytes, types: Mapping[str, str]) -> pd.DataFrame:
    """The table that `to_csv` wrote, whose columns have these types."""
    # Arrow's parser gives back the very same floats; older pandas loses the last digit.
    kinds = {as_text(name): "string" if kind == "text" else kind for name, kind in types.items()}
    table = csv.read_csv(
        io.BytesIO(content),
        parse_options=csv.ParseOptions(newlines_in_values=True),
        convert_options=csv.ConvertOptions(column_types=kinds, null_values=[""]),
    ).to_pandas()
    table.columns = [name.removeprefix("'") for name in table.columns]
    for name, kind in types.items():
        if kind == "text":
            table[name] = table[name].str.removeprefix("'")
    return table
