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
    """Return any table or pandas series as a frame. A series without a name gets `name`."""
    if isinstance(table, pd.Series):
        return table.to_frame(name if table.name is None else table.name)
    # polars is recognised by its methods, so that it need not be installed.
    if hasattr(table, "collect_schema") and hasattr(table, "lazy"):
        table = table.lazy().collect().to_arrow()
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
            decoded = [
                chunk.dictionary.cast(pa.string()).take(chunk.indices) for chunk in table[i].chunks
            ]
            table = table.set_column(i, field.name, pa.chunked_array(decoded, pa.string()))
    return table.to_pandas(date_as_object=False)


def python_value(value: Any) -> Any:
    """Return a setting with NumPy's and pandas' numbers, text and lists made Python's own."""
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        return value.item()
    if isinstance(value, Mapping):
        return {python_value(key): python_value(item) for key, item in value.items()}
    is_list = isinstance(
        value, list | tuple | pd.Index | pd.Series | pd.api.extensions.ExtensionArray
    )
    if is_list or (isinstance(value, np.ndarray) and value.ndim):
        return [python_value(item) for item in value]
    return value


def with_keys_as_columns(
    name: str, frame: pd.DataFrame, date: str, asset: str | None
) -> pd.DataFrame:
    """Return the frame with any dates and identifiers in its index moved to columns."""
    columns = [str(column) for column in frame.columns]
    index = frame.index
    keys = {}
    if asset is not None and not matches(asset, columns):
        asset_level = _level(index, asset)
        if asset_level is not None:
            keys[asset] = asset_level
    if not matches(date, columns):
        date_level = _level(index, date)
        if date_level is None:
            others = [i for i in range(index.nlevels) if i not in keys.values()]
            if len(others) != 1 or isinstance(index, pd.RangeIndex):
                raise SettingsError(
                    f"{name} has no column {date!r} and no index of dates. "
                    "Name its column with date=."
                )
            date_level = others[0]
        keys[date] = date_level
    frame = frame.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    extra = pd.DataFrame({key: index.get_level_values(level) for key, level in keys.items()})
    return pd.concat([extra, frame], axis=1) if keys else frame


def with_asset_level(frame: pd.DataFrame, date: str) -> tuple[pd.DataFrame, str | None]:
    """Return the frame and the name of its index's level of assets, if it has one.

    The index may hold dates and assets in either order. An unnamed level is named "asset".
    """
    index = frame.index
    if index.nlevels != 2 or matches(date, map(str, frame.columns)):
        return frame, None
    date_level = _level(index, date)
    if date_level is None:
        with_dates = [i for i in (0, 1) if _holds_dates(index.levels[i])]
        if len(with_dates) != 1:
            raise SettingsError(
                "assets has an index of two levels. Name that of the dates with date=, or that of "
                "the identifiers with asset=."
            )
        date_level = with_dates[0]
    asset_level = 1 - date_level
    name = index.names[asset_level]
    name = "asset" if name is None else str(name)
    return frame.set_axis(index.set_names(name, level=asset_level)), name


def refuse_long_frame(frame: pd.DataFrame, date: str, returns: str) -> None:
    """Refuse a frame that would pass for a wide one, but has several returns for one date."""
    names = [str(column) for column in frame.columns]
    keys = [names.index(found[0]) for key in (date, returns) if (found := matches(key, names))]
    if len(keys) == 2 and frame.iloc[:, keys].drop_duplicates().iloc[:, 0].duplicated().any():
        raise SettingsError(
            f"assets has several values of {returns!r} for one date, so it is a long table. "
            "Name its column of identifiers with asset=."
        )


def _level(index: pd.Index, name: str) -> int | None:
    """Return the number of the index's level that has this name, or None."""
    names = [None if level is None else str(level) for level in index.names]
    found = matches(name, filter(None, names))
    return names.index(found[0]) if found else None


def _holds_dates(level: pd.Index) -> bool:
    if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    try:
        for value in level[:50]:
            parse_date(str(value), day_first=True)
    except BadCell:
        return False
    return True
