"""The arrays of a fit as one labelled dataset, in which no name hides another."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from twopass.contract.status import STATUS_NAMES
from twopass.contract.strategies import Arrays
from twopass.run_folder.fit_store import Record


class _Key(NamedTuple):
    """A stored array. Its kind, "asset" or "shared", is also the prefix that it may get."""

    kind: str
    name: str


def labelled_arrays(
    record: Record,
    fitted: Arrays,
    dimensions: Mapping[str, Sequence[str]],
    labels: Mapping[str, Any],
) -> xr.Dataset:
    """Every stored array, under its own name or, where that is taken, with a prefix."""
    stored = {_Key("asset", name): values for name, values in fitted.items() if name != "status"}
    stored |= {_Key("shared", name): values for name, values in record.shared.items()}
    sizes = {dim: len(values) for dim, values in labels.items()}
    axes = {key: _axes(key, values.shape, dimensions, sizes) for key, values in stored.items()}
    used = {"asset", *(dim for dims in axes.values() for dim in dims)}
    taken = {"status", "months", *used}
    names: dict[_Key, str] = {}
    for key in stored:
        # An array that is declared along its own name labels that axis.
        labels_an_axis = axes[key] == [key.name] and key.name not in labels
        if key.name not in names.values() and (labels_an_axis or key.name not in taken):
            names[key] = key.name
    taken.update(names.values())
    for key in sorted(stored.keys() - names.keys()):
        prefix, name = key
        while name in taken:
            name = f"{prefix}_{name}"
        names[key] = name
        taken.add(name)
    arrays = {names[key]: (axes[key], values) for key, values in stored.items()}
    arrays["status"] = (["asset"], np.array(STATUS_NAMES, dtype=object)[record.status])
    arrays["months"] = (["asset"], record.months)
    coords = {dim: np.array(values, dtype=object) for dim, values in labels.items() if dim in used}
    return xr.Dataset(arrays, coords)


def _axes(
    key: _Key,
    shape: tuple[int, ...],
    dimensions: Mapping[str, Sequence[str]],
    sizes: dict[str, int],
) -> list[str]:
    """The declared names that suit the shape, else `<name>_<axis>`. It adds them to `sizes`."""
    kind, name = key
    dims: list[str] = []
    declared = dimensions.get(name, ())
    for axis, length in enumerate(shape):
        dim = declared[axis] if axis < len(declared) else f"{name}_{axis}"
        if kind == "asset" and axis == 0:
            dim = "asset"
        fallback = f"{name}_{axis}"
        while dim in (*dims, "status", "months") or sizes.setdefault(dim, length) != length:
            dim = fallback
            fallback = f"{kind}_{fallback}"
        dims.append(dim)
    return dims
