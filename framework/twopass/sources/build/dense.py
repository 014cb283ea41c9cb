"""Values on a grid as lazy (time, asset) arrays, so that the whole cube is never in memory."""

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from twopass.panel.store import CHUNK_SIZE, asset_slices
from twopass.sources.grid import Grid


def lazy_cube(
    layers: Sequence[np.ndarray], grid: Grid, assets: np.ndarray, start: int, n_months: int
) -> Any:
    """A Dask array of (time, asset, layer) for the chosen assets, from month `start`."""
    name = f"import-{uuid.uuid4().hex}"
    blocks = [assets[block] for block in asset_slices(len(assets), CHUNK_SIZE)]
    graph = {
        (name, 0, i, 0): (partial(_block, layers, grid, block, start, n_months),)
        for i, block in enumerate(blocks)
    }
    chunks = ((n_months,), tuple(map(len, blocks)), (len(layers),))
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), layers[0].dtype))


def _block(
    layers: Sequence[np.ndarray], grid: Grid, assets: np.ndarray, start: int, n_months: int
) -> np.ndarray:
    months = np.repeat(np.arange(start, start + n_months), len(assets))
    inside, cells = grid.locate(np.tile(assets, n_months), months)
    dtype = layers[0].dtype
    block = np.full((len(months), len(layers)), np.nan if dtype.kind == "f" else 0, dtype)
    block[inside] = np.column_stack([layer[cells] for layer in layers])
    return block.reshape(n_months, len(assets), len(layers))
