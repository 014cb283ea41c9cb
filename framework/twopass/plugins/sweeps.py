"""One strategy with a grid of options, spelt out as a strategy for each point."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pydantic

from twopass.errors import SettingsError

Key = tuple[str, ...]  # an option, or a path into one


def grid_points(grid: Any) -> list[tuple[str, dict[Key, Any]]]:
    """Each combination of the grid's values, with a label such as "n_factors=2"."""
    if not isinstance(grid, Mapping) or not (axes := dict(_axes(grid, ()))):
        raise SettingsError(
            f"The grid {grid!r} is empty or no table. Give each option a list of values, as in "
            "{ n_factors = [1, 2, 4] }."
        )
    last = [key[-1] for key in axes]
    names = [key[-1] if last.count(key[-1]) == 1 else ".".join(key) for key in axes]
    return [
        (
            ", ".join(f"{name}={label}" for name, (label, _) in zip(names, point, strict=True)),
            {key: value for key, (_, value) in zip(axes, point, strict=True)},
        )
        for point in product(*axes.values())
    ]


def with_value(holder: Any, key: Key, value: Any) -> Any:
    """A copy of a table, of settings or of a scikit-learn estimator, with one entry changed."""
    if not key:
        return value
    if holder is None or isinstance(holder, Mapping):
        holder = dict(holder or {})
        return holder | {key[0]: with_value(holder.get(key[0]), key[1:], value)}
    if isinstance(holder, pydantic.BaseModel):
        return type(holder)(**with_value(options_of(holder), key, value))
    if not hasattr(holder, "set_params"):
        raise SettingsError(f"The grid sets {key[0]!r} inside {holder!r}, which has no options.")
    try:
        return copy.deepcopy(holder).set_params(**{"__".join(key): value})
    except ValueError as error:
        raise SettingsError(str(error)) from None


def options_of(settings: pydantic.BaseModel) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in type(settings).model_fields}


def _axes(grid: Mapping[Any, Any], above: Key) -> Iterator[tuple[Key, list[tuple[str, Any]]]]:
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
        yield key, list(zip(labels, values, strict=True))


def _label(value: Any, number: int) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    text = " ".join(str(getattr(value, "__name__", value)).split())
    return text if len(text) <= 40 and " at 0x" not in text else f"#{number}"
