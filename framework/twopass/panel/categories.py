"""Categories, such as industries, as codes with a list of labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from twopass.errors import DataError


def coded_categories(variable: xr.Variable, n_months: int) -> xr.Variable:
    """Return the categories by month and asset as codes, which are positions in `attrs["labels"]`.

    Numbers that come with labels are codes already, and stay lazy.
    """
    labels = variable.attrs.get("labels")
    is_numeric = getattr(variable.dtype, "kind", "O") in "fiu"
    if labels is None or not is_numeric:
        order = getattr(variable.dtype, "categories", None)  # a pandas Categorical has its own
        codes, labels = encode(variable.values, order)
        variable = xr.Variable(variable.dims, codes, variable.attrs)
    if isinstance(labels, str) or not np.iterable(labels):
        raise DataError(f"The labels of category must be a list of text, not {labels!r}.")
    labels = [str(label) for label in labels]
    repeated = pd.Index(labels).duplicated()
    if repeated.any():
        raise DataError(f"The category {labels[repeated.argmax()]!r} is repeated in its labels.")
    if variable.dims == ("asset",):
        variable = variable.set_dims({"time": n_months, "asset": variable.size})
    variable = variable.copy(deep=False)
    variable.attrs["labels"] = labels
    return variable


def encode(values: np.ndarray, order: Sequence[Any] | None = None) -> tuple[np.ndarray, list[str]]:
    """Return each value's code, and the list of labels in which the codes are positions.

    A missing or blank value gets NaN. The labels follow `order`, or else are sorted.
    """
    try:
        places, distinct = pd.factorize(values.ravel())
    except TypeError as error:
        raise DataError(f"category must hold text or numbers: {error}.") from None
    texts = [_label(value) for value in distinct]
    if order is None:
        labels = sorted(set(texts) - {""}, key=_numbers_first)
    else:
        labels = [label for label in dict.fromkeys(map(_label, order)) if label]
    codes = {label: code for code, label in enumerate(labels)}
    # pandas gives a missing value the place -1, which picks the NaN at the end.
    by_place = np.array([*(codes.get(text, np.nan) for text in texts), np.nan])
    return by_place[places].reshape(values.shape), labels


def first_bad_code(category: xr.DataArray) -> tuple[int, int] | None:
    """Return the index (month, asset) of the first value that is neither NaN nor a label's code."""
    codes = category.values
    labels = category.attrs.get("labels")
    n_labels = np.inf if labels is None else len(labels)
    is_code = (codes >= 0) & (codes < n_labels) & (codes == np.floor(codes))
    is_bad = ~np.isnan(codes) & ~is_code
    if not is_bad.any():
        return None
    month, asset = np.argwhere(is_bad)[0]
    return int(month), int(asset)


def _label(value: Any) -> str:
    """Return a category's value as text, so that 10, 10.0 and " 10" are one category."""
    if isinstance(value, float | np.floating):
        if np.isinf(value):
            raise DataError("category is infinite. Use NaN for a category that is not known.")
        return str(int(value)) if value.is_integer() else str(value)
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return str(value).strip()


def _numbers_first(label: str) -> tuple[float, str]:
    """Return a sort key that puts numbers first, by size, and then all other labels."""
    try:
        number = float(label)
    except ValueError:
        return np.inf, label
    return (number if np.isfinite(number) else np.inf), label
