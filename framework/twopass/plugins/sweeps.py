"""One strategy with a grid of options, spelt out as a strategy for each point."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pydantic

from twopass.errors import SettingsError

Key = tuple[str, ...]  # an option, or a path into one
_LONGEST_LABEL = 40


@dataclass(frozen=True)
class _Axis:
    """One option of a grid, and the values that it takes, by their labels."""

    key: Key
    values: dict[str, Any]


def grid_points(grid: Any) -> list[tuple[str, dict[Key, Any]]]:
    """Return each combination of the grid's values, with a label such as "n_factors=2"."""
    axes: dict[Key, _Axis] = {}
    if isinstance(grid, Mapping):
        axes = {axis.key: axis for axis in _axes(grid, ())}
    if not axes:
        raise SettingsError(
            f"The grid {grid!r} is empty or no table. Give each option a list of values, as in "
            "{ n_factors = [1, 2, 4] }."
        )
    names = _short_names(list(axes))
    points = []
    for labels in product(*(axis.values for axis in axes.values())):
        chosen = dict(zip(axes, labels, strict=True))
        point_label = ", ".join(f"{names[key]}={label}" for key, label in chosen.items())
        values = {key: axes[key].values[label] for key, label in chosen.items()}
        points.append((point_label, values))
    return points


def with_value(holder: Any, key: Key, value: Any) -> Any:
    """Return a copy of a table, settings or a scikit-learn estimator, with one entry changed."""
    if not key:
        return value
    name, *inner_key = key
    if holder is None or isinstance(holder, Mapping):
        holder = dict(holder or {})
        return holder | {name: with_value(holder.get(name), tuple(inner_key), value)}
    if isinstance(holder, pydantic.BaseModel):
        return type(holder)(**with_value(options_of(holder), key, value))
    if not hasattr(holder, "set_params"):
        raise SettingsError(f"The grid sets {name!r} inside {holder!r}, which has no options.")
    try:
        return copy.deepcopy(holder).set_params(**{"__".join(key): value})
    except ValueError as error:
        raise SettingsError(str(error)) from None


def options_of(settings: pydantic.BaseModel) -> dict[str, Any]:
    """Return the value of each option, by name."""
    return {name: getattr(settings, name) for name in type(settings).model_fields}


def _short_names(keys: list[Key]) -> dict[Key, str]:
    """Name each key by its last part, or in full if another key ends in the same part."""
    endings = [key[-1] for key in keys]
    return {key: key[-1] if endings.count(key[-1]) == 1 else ".".join(key) for key in keys}


def _axes(grid: Mapping[Any, Any], above: Key) -> Iterator[_Axis]:
    """Yield the axes of a grid, or of the table in a grid that lies under the key `above`."""
    for name, values in grid.items():
        key = (*above, *str(name).split("."))
        if isinstance(values, Mapping) and values:
            yield from _axes(values, key)
            continue
        if isinstance(values, np.ndarray):
            values = values.tolist()
        if isinstance(values, str) or not isinstance(values, Sequence) or not values:
            raise SettingsError(
                f"The grid needs a list of one or more values for {'.'.join(key)}, not {values!r}."
            )
        labels = [_label(value, number) for number, value in enumerate(values, 1)]
        if len(set(labels)) < len(labels):
            if all(isinstance(value, str | int | float) for value in values):
                raise SettingsError(f"The grid repeats a value of {'.'.join(key)}: {values!r}.")
            labels = [f"#{number}" for number in range(1, len(values) + 1)]
        yield _Axis(key, dict(zip(labels, values, strict=True)))


def _label(value: Any, number: int) -> str:
    """Return a value as short text, or its number on the axis if it has no such text."""
    if isinstance(value, bool):
        return str(value).lower()
    text = " ".join(str(getattr(value, "__name__", value)).split())
    return text if len(text) <= _LONGEST_LABEL and " at 0x" not in text else f"#{number}"
