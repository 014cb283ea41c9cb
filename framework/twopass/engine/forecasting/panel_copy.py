"""Copying characteristics from the panel to a run's forecasts, for the scores that need them.

A panel is stored by blocks of assets, and scoring reads whole months.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from twopass.compute.runner import Runner
from twopass.engine.blocks import BlockedPanel, BlockSource, characteristic_of, sample_of
from twopass.run_folder.chunks import write_chunk, write_metadata
from twopass.run_folder.forecasts import MONTHS_IN_CHUNK
from twopass.storage import Location, is_zarr_file, writing
from twopass.storage.datasets import consolidate, in_memory


def copy_characteristics(
    panel: BlockedPanel, names: Sequence[str], splits: Mapping[Location, range], runner: Runner
) -> None:
    """Give each split's group these characteristics, in place of any that it has.

    `splits` has each group's test months, as rows of the panel.
    """
    labels = xr.Dataset(coords={"characteristic": np.array(names, dtype=object)})
    files = {name: file for name, file in in_memory(labels).files().items() if "/" in name}
    description = files.pop("characteristic/.zarray")  # without it, no reader sees the labels
    attributes = {"_ARRAY_DIMENSIONS": ["time", "asset", "characteristic"]}
    chunks = MONTHS_IN_CHUNK, panel.chunk_size, len(names)
    for group, rows in splits.items():
        with writing(group):
            # The labels go first and come last, since they tell which characteristics are there.
            group.remove_files(["characteristic/.zarray"])
            for array in (group / "characteristic", group / "characteristics"):
                array.remove_files(filter(is_zarr_file, array.files()))
            shape = len(rows), panel.panel.sizes["asset"], len(names)
            write_metadata(group / "characteristics", shape, chunks, attributes)
    with runner.stage("Copying characteristics", len(panel)):
        handles = [
            runner.submit(
                _copy_block,
                panel.argument(index, runner),
                index,
                panel.chunk_size,
                list(names),
                list(splits.items()),
                work=1,
            )
            for index in range(len(panel))
        ]
        for handle in handles:
            runner.result(handle)
    for group in splits:
        with writing(group):
            group.write_files(files)
            (group / "characteristic" / ".zarray").write(description)
            consolidate(group)


def write_months(
    array: Location, leading: tuple[int, ...], block: int, values: np.ndarray, chunk_size: int
) -> None:
    """Write one block's (month, asset, ...) values, at the index `leading` of any earlier axes."""
    chunks = (MONTHS_IN_CHUNK, chunk_size, *values.shape[2:])
    for number, start in enumerate(range(0, len(values), MONTHS_IN_CHUNK)):
        index = (*leading, number, block, *[0] * (values.ndim - 2))
        write_chunk(array, index, values[start : start + MONTHS_IN_CHUNK], chunks)


def _copy_block(
    block: BlockSource,
    index: int,
    chunk_size: int,
    names: list[str],
    splits: Sequence[tuple[Location, range]],
) -> None:
    sample = sample_of(block, keep=False)
    values = np.dstack([characteristic_of(sample, name) for name in names])
    for group, rows in splits:
        write_months(group / "characteristics", (), index, values[rows], chunk_size)
