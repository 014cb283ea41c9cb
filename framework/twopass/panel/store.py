"""A panel's Zarr store: chunked by asset, versioned, and whole or absent."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import Zstd

from twopass.errors import DataError, SettingsError, StorageError, TwopassError
from twopass.panel.schema import ASSET_VARIABLES, ReturnCounts, check_block, conform
from twopass.progress import progress_bar
from twopass.storage import Location, PathLike, check_format, writing
from twopass.version import __version__

PANEL_FORMAT = 1
CHUNK_SIZE = 256
# Zarr's format 2 stores text labels and consolidated metadata without warnings, in every release.
ZARR_FORMAT = 2
COMPRESSOR = Zstd(level=1, checksum=True)


def save_panel(
    panel: xr.Dataset,
    store: PathLike,
    *,
    chunk_size: int = CHUNK_SIZE,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Check a panel and write it to a Zarr store, one block of assets at a time.

    Args:
        panel: Decimal monthly excess returns and their companions, in memory or lazy.
        store: A folder or an fsspec URL.
        chunk_size: Assets in a chunk, and so in each task of a campaign.
        overwrite: Replace a store that is there. It stays as it was if the writing fails.
        progress: Show a progress bar on standard error.
    """
    panel = conform(panel)
    target = Location.of(store)
    check_writable(target, overwrite=overwrite)
    blocks = asset_slices(panel.sizes["asset"], chunk_size)
    staging = target.sibling("partial")
    try:
        with writing(target), progress_bar("Writing", len(blocks), show=progress) as advance:
            group = _write_common(panel, staging)
            arrays = _create_asset_arrays(panel, group, blocks[0].stop)
            counts = ReturnCounts()
            for assets in blocks:
                block = panel.isel(asset=assets).compute()
                counts += check_block(block)
                for name, array in arrays.items():
                    array[:, assets] = block[name].values
                advance(1)
            counts.check()
            group.update_attributes(_attributes(panel))
            zarr.consolidate_metadata(group.store, zarr_format=ZARR_FORMAT)
        _replace(target, staging)
    finally:
        staging.remove()


def open_panel(store: PathLike) -> xr.Dataset:
    """Open a store as a lazy `xarray.Dataset`, with one Dask chunk for each block of assets.

    A half-written store, a missing chunk and a newer format raise `StorageError`.
    """
    location = Location.of(store)
    _check_whole(location)
    with reading(location):
        return conform(open_dataset(location, chunks={}))


def open_dataset(location: Location, *, chunks: Any) -> xr.Dataset:
    """A Zarr store of ours, unchecked."""
    store = location.strict_zarr_store()
    return xr.open_dataset(
        store,
        engine="zarr",
        cache=False,
        chunks=chunks,
        consolidated=False,
        zarr_format=ZARR_FORMAT,
    )


def check_writable(target: Location, *, overwrite: bool) -> None:
    """Refuse a target that exists, unless it is a Zarr store and the user asked."""
    names = target.names()
    if not names:
        return
    if not {".zgroup", "zarr.json"} & set(names):
        raise StorageError(f"{target} exists and is not a panel store. Choose another place.")
    if not overwrite:
        raise StorageError(f"{target} exists. Use --overwrite (overwrite=True) to replace it.")


def asset_slices(n_assets: int, chunk_size: int) -> list[slice]:
    if isinstance(chunk_size, bool) or not isinstance(chunk_size, int) or chunk_size < 1:
        raise SettingsError(f"chunk_size must be a positive whole number, not {chunk_size!r}.")
    return [slice(i, min(i + chunk_size, n_assets)) for i in range(0, n_assets, chunk_size)]


@contextmanager
def reading(location: Location | str) -> Iterator[None]:
    """Turn whatever a codec raises on a damaged file into a message."""
    try:
        yield
    except (TwopassError, MemoryError):
        raise
    except Exception as error:
        raise StorageError(f"{location} is damaged or unreadable: {error}") from error


def write_labelled(dataset: xr.Dataset, location: Location) -> Any:
    """Start a store with a small dataset, and return its Zarr group."""
    store = location.zarr_store(read_only=False)
    encoding = {name: {"compressors": (COMPRESSOR,)} for name in dataset.variables}
    dataset.to_zarr(
        store,
        mode="w",
        zarr_format=ZARR_FORMAT,
        consolidated=False,
        encoding=encoding,
        write_empty_chunks=True,
    )
    return zarr.open_group(store, mode="r+", zarr_format=ZARR_FORMAT, use_consolidated=False)


def mark_as_group(location: Location) -> None:
    """Make a folder a Zarr group, and leave what it holds alone."""
    (location / ".zgroup").write(json.dumps({"zarr_format": ZARR_FORMAT}))


def create_array(
    group: Any, name: str, sizes: dict[str, int], chunks: dict[str, int], dtype: Any = np.float64
) -> Any:
    """An empty array that xarray can read, and whose every chunk gets written."""
    return group.create_array(
        name,
        shape=tuple(sizes.values()),
        chunks=tuple(chunks.get(dim, size) for dim, size in sizes.items()),
        dtype=dtype,
        fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
        compressors=COMPRESSOR,
        attributes={"_ARRAY_DIMENSIONS": list(sizes)},
        config={"write_empty_chunks": True},
    )


def _write_common(panel: xr.Dataset, location: Location) -> Any:
    common = panel.drop_vars(ASSET_VARIABLES, errors="ignore")
    common.attrs = {}
    return write_labelled(common, location)


def _create_asset_arrays(panel: xr.Dataset, group: Any, chunk_size: int) -> dict[str, Any]:
    arrays = {}
    for name in ASSET_VARIABLES:
        if name in panel:
            sizes = {str(dim): size for dim, size in panel[name].sizes.items()}
            arrays[name] = create_array(
                group, name, sizes, {"asset": chunk_size}, panel[name].dtype
            )
            if panel[name].attrs:
                arrays[name].attrs.update(_as_json(panel[name].attrs))
    return arrays


def _attributes(panel: xr.Dataset) -> dict[str, Any]:
    return _as_json(panel.attrs) | {
        "twopass_format": PANEL_FORMAT,
        "twopass_version": __version__,
        "twopass_variables": list(map(str, panel.variables)),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
    }


def _as_json(attributes: dict[Any, Any]) -> dict[str, Any]:
    try:
        return dict(json.loads(json.dumps(attributes, default=lambda value: value.tolist())))
    except (AttributeError, TypeError) as error:
        raise DataError(f"A panel's attrs must be text, numbers, lists or dicts: {error}") from None


def _replace(target: Location, staging: Location) -> None:
    if not target.names():
        target.remove()
        staging.move_to(target)
        return
    earlier = target.sibling("earlier")
    target.move_to(earlier)
    try:
        staging.move_to(target)
    except BaseException:
        target.remove()
        earlier.move_to(target)
        raise
    earlier.remove()


def _check_whole(location: Location) -> None:
    if not location.exists():
        raise StorageError(f"There is no panel store at {location}. `twopass import` writes one.")
    with reading(location):
        attributes = location / ".zattrs"
        has_attributes = not location.is_file() and attributes.exists()
        attrs = json.loads(attributes.read()) if has_attributes else {}
        if "twopass_format" not in attrs:
            raise StorageError(
                f"{location} is not a panel store, or its writing never finished. Write it with "
                "`twopass import` or twopass.save_panel."
            )
        check_format(attrs["twopass_format"], PANEL_FORMAT, f"The store {location}")
    _check_chunks(location, attrs["twopass_variables"])


def _check_chunks(location: Location, variables: list[str]) -> None:
    """Every chunk of the variables has its file."""
    with reading(location):
        store = location.zarr_store(read_only=True)
        for name in variables:
            files = (location / name).names()
            if ".zarray" not in files:
                raise StorageError(f"{location} is damaged: the variable {name!r} is missing.")
            array = zarr.open_array(store, path=name, mode="r", zarr_format=ZARR_FORMAT)
            expected = {".".join(map(str, index)) for index in np.ndindex(array.cdata_shape)}
            if missing := sorted(expected - set(files)):
                raise StorageError(
                    f"{location} is damaged: the chunk {name}/{missing[0]} is missing "
                    f"({len(missing)} of {len(expected)}). Write or copy it again."
                )
