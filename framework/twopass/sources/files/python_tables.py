"""pandas, polars and Arrow tables, and NumPy's values, in the plain form that an import takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from twopass.errors import SettingsError
from twopass.sources.files.dates import parse_date
from twopass.sources.files.names import matches
from twopass.sources.files.numbers import BadCell


def as_pandas(name: str, table: Any) -> pd.DataFrame:
    """Any table or pandas series as a frame. A series without a name gets `name`."""
    if isinstance(table, pd.Series):
        return table.to_frame(name if table.name is None else table.name)
    if hasattr(table, "collect_schema") and hasattr(table, "lazy"):
        table = table.lazy().collect()
    is_arrow = hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema")
    if is_arrow and not isinstance(table, pd.DataFrame):
        table = _from_arrow(pa.table(table))
    if not isinstance(table, pd.DataFrame) or isinstance(table.columns, pd.MultiIndex):
        raise SettingsError(
            f"{name} must be a pandas DataFrame with one level of column names, or a polars or "
            "Arrow table."
        )
    return table


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    for i, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            # polars writes its categories with types that pandas cannot take.
            decoded = [c.dictionary.cast(pa.string()).take(c.indices) for c in table[i].chunks]
            table = table.set_column(i, field.name, pa.chunked_array(decoded, pa.string()))
    return table.to_pandas(date_as_object=False)


def plain(value: Any) -> Any:
    """A setting with NumPy's and pandas' numbers, text and lists made Python's own."""
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        return value.item()
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    is_list = isinstance(
        value, list | tuple | pd.Index | pd.Series | pd.api.extensions.ExtensionArray
    )
    if is_list or (isinstance(value, np.ndarray) and value.ndim):
        return [plain(item) for item in value]
    return value


def with_keys_as_columns(
    name: str, frame: pd.DataFrame, date: str, asset: str | None
) -> pd.DataFrame:
    """The frame with its dates and identifiers taken from the index, if they are there."""
    columns, index = [str(column) for column in frame.columns], frame.index
    keys = {}
    if asset is not None and not matches(asset, columns) and (level := _level(index, asset)) >= 0:
        keys[asset] = level
    if not matches(date, columns):
        others = [i for i in range(index.nlevels) if i not in keys.values()]
        if _level(index, date) < 0 and (len(others) != 1 or isinstance(index, pd.RangeIndex)):
            raise SettingsError(
                f"{name} has no column {date!r} and no index of dates. Name its column with date=."
            )
        keys[date] = _level(index, date) if _level(index, date) >= 0 else others[0]
    frame = frame.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    extra = pd.DataFrame({key: index.get_level_values(level) for key, level in keys.items()})
    return pd.concat([extra, frame], axis=1) if keys else frame


def with_asset_level(frame: pd.DataFrame, date: str) -> tuple[pd.DataFrame, str | None]:
    """A frame indexed by date and asset, in either order, and the name of its assets' level."""
    index = frame.index
    if index.nlevels != 2 or matches(date, map(str, frame.columns)):
        return frame, None
    dates = [_level(index, date)]
    if dates[0] < 0:
        dates = [i for i in (0, 1) if _holds_dates(index.levels[i])]
    if len(dates) != 1:
        raise SettingsError(
            "assets has an index of two levels. Name that of the dates with date=, or that of "
            "the identifiers with asset=."
        )
    name = index.names[1 - dates[0]]
    name = "asset" if name is None else str(name)
    return frame.set_axis(index.set_names(name, level=1 - dates[0])), name


def refuse_long_frame(frame: pd.DataFrame, date: str, returns: str) -> None:
    """Refuse a frame that would pass for a wide one, but has several returns for one date."""
    names = [str(column) for column in frame.columns]
    keys = [names.index(found[0]) for key in (date, returns) if (found := matches(key, names))]
    if len(keys) == 2 and frame.iloc[:, keys].drop_duplicates().iloc[:, 0].duplicated().any():
        raise SettingsError(
            f"assets has several values of {returns!r} for one date, so it is a long table. "
            "Name its column of identifiers with asset=."
        )


def _level(index: pd.Index, name: str) -> int:
    names = [None if level is None else str(level) for level in index.names]
    found = matches(name, filter(None, names))
    return names.index(found[0]) if found else -1


def _holds_dates(level: pd.Index) -> bool:
    if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    try:
        for value in level[:50]:
            parse_date(str(value), day_first=True)
    except BadCell:
        return False
    return True
