"""The weights that a run's rules of trading held.

`weights.zarr` has a group for each split, as `forecasts.zarr` does, with one array `weight` of the
dimensions (model, strategy, trading, time, asset). It is 0 for a stock that is not held, and NaN
throughout where the strategy failed, or the rule failed or was skipped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from twopass.run_folder.chunks import read_chunk, write_chunk, write_metadata
from twopass.run_folder.folder import RunFolder
from twopass.run_folder.forecasts import MONTHS_IN_CHUNK, StoredSplit, split_location
from twopass.run_folder.manifest import Manifest
from twopass.storage import Location, reading, writing
from twopass.storage.datasets import consolidate, mark_as_group, write_labelled

WEIGHT = "weight"
BookName = tuple[str, str, str, str]  # model, split, strategy and rule


@dataclass(frozen=True)
class WeightsPlace:
    """Where the weights of one strategy under one rule are, in chunks of months."""

    array: Location
    index: tuple[int, int, int]
    n_months: int
    n_assets: int

    def write(self, start: int, weights: np.ndarray) -> None:
        """Write the (month, asset) weights of the chunk that starts at this test month."""
        with writing(self.array):
            write_chunk(self.array, self._chunk_at(start), weights, self._chunks)

    def write_none(self) -> None:
        for start in range(0, self.n_months, MONTHS_IN_CHUNK):
            self.write(start, np.full(self._chunks, np.nan))

    def read(self, rows: slice) -> np.ndarray:
        """The weights of these test months, which must begin a chunk."""
        starts = range(rows.start, rows.stop, MONTHS_IN_CHUNK)
        with reading(self.array):
            parts = [
                read_chunk(self.array, self._chunk_at(start), self._chunks) for start in starts
            ]
        return np.vstack(parts)[: rows.stop - rows.start]

    @property
    def _chunks(self) -> tuple[int, int]:
        return MONTHS_IN_CHUNK, self.n_assets

    def _chunk_at(self, start: int) -> tuple[int, ...]:
        return *self.index, start // MONTHS_IN_CHUNK, 0


def place_of(
    folder: RunFolder, manifest: Manifest, rules: Sequence[str], name: BookName
) -> WeightsPlace:
    """Where one book's weights are."""
    model, split, strategy, rule = name
    first, last = np.array(manifest.splits[split].test, dtype="datetime64[M]")
    return WeightsPlace(
        array=split_location(folder.weights, list(manifest.splits).index(split)) / WEIGHT,
        index=(
            list(manifest.models).index(model),
            list(manifest.strategies).index(strategy),
            rules.index(rule),
        ),
        n_months=int((last - first).astype(int)) + 1,
        n_assets=manifest.data.n_assets,
    )


def create_weights(
    folder: RunFolder, manifest: Manifest, rules: Sequence[str]
) -> dict[BookName, WeightsPlace]:
    """Write the labels and the metadata, and return the places that are still to be filled."""
    mark_as_group(folder.weights)
    for index in range(len(manifest.splits)):
        stored = StoredSplit.open(folder.forecasts, index)
        labels = {
            "model": np.array(stored.models, dtype=object),
            "strategy": np.array(stored.strategies, dtype=object),
            "trading": np.array(rules, dtype=object),
            "time": np.array(stored.months, dtype="datetime64[ns]"),
            "asset": stored.assets(),
        }
        group = split_location(folder.weights, index)
        with writing(group):
            write_labelled(xr.Dataset(coords=labels), group)
            shape = [len(values) for values in labels.values()]
            chunks = 1, 1, 1, MONTHS_IN_CHUNK, stored.n_assets
            write_metadata(group / WEIGHT, shape, chunks, {"_ARRAY_DIMENSIONS": list(labels)})
            consolidate(group)
    names = product(manifest.models, manifest.splits, manifest.strategies, rules)
    return {name: place_of(folder, manifest, rules, name) for name in names}
