"""The forecasts and the weights of a run folder, each as one lazy array."""

import numpy as np
import pandas as pd
import xarray as xr

from twopass.errors import SettingsError
from twopass.panel.store import open_dataset
from twopass.run_folder.folder import RunFolder
from twopass.run_folder.forecasts import MONTHS_IN_CHUNK, split_location
from twopass.run_folder.manifest import Manifest
from twopass.run_folder.weights import WEIGHT
from twopass.storage import Location, reading


def open_forecasts(folder: RunFolder, manifest: Manifest) -> xr.DataArray:
    """All splits' forecasts."""
    return _open_splits(folder, manifest, folder.forecasts, "forecast")


def open_weights(folder: RunFolder, manifest: Manifest) -> xr.DataArray:
    """All splits' weights."""
    if not manifest.scoring.get("trading"):
        raise SettingsError(
            "The run has no weights, as its scoring has no rule of trading. twopass score adds one "
            "without fitting."
        )
    return _open_splits(folder, manifest, folder.weights, WEIGHT)


def _open_splits(folder: RunFolder, manifest: Manifest, store: Location, name: str) -> xr.DataArray:
    """One array of all splits. A chunk that is read later is this run's, or raises an error."""
    folder.check_unchanged(manifest)
    splits = list(manifest.splits)
    parts = []
    for index in range(len(splits)):
        place = split_location(store, index)
        with reading(place):
            parts.append(open_dataset(place, chunks={})[name])
    folder.check_unchanged(manifest)  # so the versions that were just opened are this run's
    first = min(part["time"].values[0] for part in parts)
    last = max(part["time"].values[-1] for part in parts)
    time = pd.date_range(first, last, freq="MS").as_unit("ns")
    # Padding keeps Dask's chunks; aligning on the labels would shatter them.
    for index, part in enumerate(parts):
        before = time.get_loc(part["time"].values[0])
        widths = (before, len(time) - before - part.sizes["time"])
        parts[index] = part.drop_vars("time").pad(time=widths).chunk(time=MONTHS_IN_CHUNK)
    joined = xr.concat(parts, dim="split", join="exact").assign_coords(split=splits, time=time)
    joined = joined.transpose("model", "split", "strategy", ..., "time", "asset")
    names = [dimension for dimension in joined.dims if dimension != "time"]
    outputs = [manifest.strategies[name].output for name in joined["strategy"].values.tolist()]
    joined = joined.assign_coords(output=("strategy", np.array(outputs, dtype=object)))
    return joined.assign_coords(
        {d: np.array(joined[d].values.tolist(), dtype=object) for d in names}
    )
