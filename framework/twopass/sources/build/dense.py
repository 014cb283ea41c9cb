"""Values on a grid as lazy (time, asset) arrays, so that the whole cube is never in memory."""

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from twopass.panel.store import asset_slices
from twopass.sources.build.ranks import RankedValues
from twopass.sources.grid import Grid


def lazy_cube(
    variables: Sequence[np.ndarray | RankedValues],
    grid: Grid,
    assets: np.ndarray,
    start: int,
    n_months: int,
    chunk_size: int,
) -> Any:
    """Return a Dask array of (time, asset, variable) for the chosen assets, from month `start`."""
    name = f"import-{uuid.uuid4().hex}"
    blocks = [assets[block] for block in asset_slices(len(assets), chunk_size)]
    graph = {
        (name, 0, i, 0): (partial(_block, variables, grid, block, start, n_months),)
        for i, block in enumerate(blocks)
    }
    chunks = ((n_months,), tuple(map(len, blocks)), (len(variables),))
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), variables[0].dtype))


def _block(
    variables: Sequence[np.ndarray | RankedValues],
    grid: Grid,
    assets: np.ndarray,
    start: int,
    n_months: int,
) -> np.ndarray:
    """Return the dense values of some assets. A month without a cell gets NaN, or False."""
    months = np.repeat(np.arange(start, start + n_months), len(assets))
    inside, cells = grid.locate(np.tile(assets, n_months), months)
    dtype = variables[0].dtype
    block = np.full((len(months), len(variables)), np.nan if dtype.kind == "f" else 0, dtype)
    by_variable = np.empty((len(variables), len(cells)), dtype)
    for row, values in zip(by_variable, variables, strict=True):
        row[:] = values[cells]
    block[inside] = by_variable.T
    return block.reshape(n_months, len(assets), len(variables))
