"""A panel's Zarr store: chunked by asset, versioned, and whole or absent."""

import json
import math
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from twopass.errors import DataError, SettingsError, StorageError
from twopass.panel.schema import ASSET_VARIABLES, VARIABLES, UnitCounts, check_block, conform
from twopass.progress import progress_bar
from twopass.storage import (
    Location,
    PathLike,
    StoreChangedError,
    check_format,
    current_version,
    holds_only_leftovers,
    reading,
    replacing,
)
from twopass.storage.chunks import ZARR_FORMAT, encode_chunk
from twopass.storage.datasets import create_array, in_memory, open_labelled, read_metadata
from twopass.storage.zarr_names import chunk_name
from twopass.version import __version__

PANEL_FORMAT = 1
CHUNK_SIZE = 256
_LARGEST_BLOCK_BYTES = 160_000_000

# The arrays that a panel store may have: variables and their labels. All else is the user's.
_ARRAYS = frozenset(VARIABLES).union(*VARIABLES.values())
_ATTEMPTS_TO_OPEN = 3


class OpenedPanel(NamedTuple):
    """A checked, lazy panel, and the number of assets in each chunk of its store."""

    panel: xr.Dataset
    chunk_size: int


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
        overwrite: Replace a store that is there. Wherever the writing stops, `open_panel` finds
            the old store or the new one, whole.
        progress: Show a progress bar on standard error.

    Examples:
        >>> twopass.save_panel(panel, "s3://bucket/us.zarr", overwrite=True)  # doctest: +SKIP
    """
    panel = conform(panel)
    blocks = asset_slices(panel.sizes["asset"], chunk_size)
    assets_in_chunk = blocks[0].stop  # less than `chunk_size` in a small panel
    target = Location.of(store)
    check_writable(target, overwrite=overwrite)  # a folder that is refused gets no lock file
    common = _common_files(panel, assets_in_chunk)
    with (
        replacing(target, _ARRAYS, lambda: check_writable(target, overwrite=overwrite)) as place,
        progress_bar("Writing", len(blocks), show=progress) as advance,
        ThreadPoolExecutor(1) as encoder,
    ):
        counts = UnitCounts()
        # One block is compressed while the next is worked out. Only this thread writes.
        encoded: list[Future[dict[str, bytes]]] = []
        for number, assets in enumerate(blocks):
            block = panel.isel(asset=assets).compute()
            counts += check_block(block)
            encoded.append(encoder.submit(_chunk_files, block, number, assets_in_chunk))
            if len(encoded) > 1:
                place.write_files(encoded.pop(0).result())
                advance(1)
        place.write_files(encoded.pop().result())
        advance(1)
        counts.check()
        place.write_files(common)


def open_panel(store: PathLike | Location) -> xr.Dataset:
    """Open a store as a lazy `xarray.Dataset`, with one Dask chunk for each block of assets.

    A half-written store, a missing chunk and a newer format raise `StorageError`. So does reading
    from the dataset after the store was replaced.

    Examples:
        >>> twopass.open_panel("us.zarr")["returns"].sel(time="2008")  # doctest: +SKIP
    """
    for _ in range(_ATTEMPTS_TO_OPEN - 1):
        try:
            return _open_version(locate_panel(store), chunks={}).panel
        except StoreChangedError:  # an overwrite went past just now
            continue
    return _open_version(locate_panel(store), chunks={}).panel


def open_without_dask(store: Location) -> OpenedPanel:
    """Open a store as a checked panel whose variables by asset are read on demand.

    A run reads whole blocks itself, and has no use for the Dask graphs that `open_panel` builds.
    """
    return _open_version(locate_panel(store), chunks=None)


def locate_panel(store: PathLike | Location) -> Location:
    """Return a store's location, tied to its present version, so that all read the same panel."""
    return current_version(Location.of(store))


def open_dataset(location: Location, *, chunks: Any) -> xr.Dataset:
    """Open any Zarr store that twopass wrote as a lazy dataset, without the checks of a panel.

    Reading from the dataset raises `StorageError` once the store has been replaced.
    """
    location = current_version(location)
    metadata = read_metadata(location)
    if "twopass_variables" in metadata.get(".zattrs", {}):
        metadata = _panel_metadata(location, metadata)
    return open_labelled(location, chunks=chunks, metadata=metadata)


def check_writable(target: Location, *, overwrite: bool) -> None:
    """Refuse a target that exists, unless it is a panel store and the user asked."""
    names = set(target.names())
    is_file = not names and target.is_file()
    if not is_file and holds_only_leftovers(names):
        return
    is_group = bool({".zgroup", "zarr.json", ".replacing"} & names)
    has_other_data = "returns" not in names and not all(name.startswith(".") for name in names)
    if not is_group or (has_other_data and "twopass_format" not in _attributes_of(target)):
        raise StorageError(f"{target} exists and is not a panel store. Choose another place.")
    if not overwrite:
        raise StorageError(f"{target} exists. Use --overwrite (overwrite=True) to replace it.")


def asset_slices(n_assets: int, chunk_size: int) -> list[slice]:
    """Divide the assets into blocks of `chunk_size`, and return the positions in each block."""
    if isinstance(chunk_size, bool) or not isinstance(chunk_size, Integral) or chunk_size < 1:
        raise SettingsError(f"chunk_size must be a positive whole number, not {chunk_size!r}.")
    size = int(chunk_size)
    return [slice(start, min(start + size, n_assets)) for start in range(0, n_assets, size)]


def chunk_size_for(n_months: int, values_per_month: int) -> int:
    """Return the usual number of assets in a chunk, halved until a dense block is at most 160 MB.

    `values_per_month` counts an asset's characteristics and its other variables.
    """
    bytes_per_asset = n_months * values_per_month * np.dtype(np.float64).itemsize
    size = CHUNK_SIZE
    while size > 1 and size * bytes_per_asset > _LARGEST_BLOCK_BYTES:
        size //= 2
    return size


def _common_files(panel: xr.Dataset, chunk_size: int) -> dict[str, bytes]:
    """Return all files of the store but the chunks of the variables by asset."""
    common = panel.drop_vars(ASSET_VARIABLES, errors="ignore")
    common.attrs = {}  # xarray would refuse those that are nested
    draft = in_memory(common)
    group = draft.group
    attributes = _as_json(panel.attrs) | {
        "twopass_id": group.attrs["twopass_id"],
        "twopass_format": PANEL_FORMAT,
        "twopass_version": __version__,
        "twopass_variables": list(map(str, panel.variables)),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
    }
    group.update_attributes(attributes)
    for name in _asset_variables_in(panel):
        sizes = {str(dim): size for dim, size in panel[name].sizes.items()}
        array = create_array(group, name, sizes, {"asset": chunk_size}, panel[name].dtype)
        if panel[name].attrs:
            array.attrs.update(_as_json(panel[name].attrs))
    zarr.consolidate_metadata(group.store, zarr_format=ZARR_FORMAT)
    return draft.files()


def _chunk_files(block: xr.Dataset, number: int, chunk_size: int) -> dict[str, bytes]:
    """Return the files of the block with this number: one chunk of each variable by asset."""
    files = {}
    for name in _asset_variables_in(block):
        variable = block[name]
        index = [number if dim == "asset" else 0 for dim in variable.dims]
        shape = [chunk_size if dim == "asset" else size for dim, size in variable.sizes.items()]
        files[f"{name}/{chunk_name(index)}"] = encode_chunk(variable.values, shape)
    return files


def _asset_variables_in(panel: xr.Dataset) -> list[str]:
    return [name for name in ASSET_VARIABLES if name in panel]


def _as_json(attributes: dict[Any, Any]) -> dict[str, Any]:
    """Return the attributes as JSON can hold them, with Python's numbers and lists for NumPy's."""
    try:
        return dict(json.loads(json.dumps(attributes, default=lambda value: value.tolist())))
    except (AttributeError, TypeError) as error:
        raise DataError(f"A panel's attrs must be text, numbers, lists or dicts: {error}") from None


def _attributes_of(store: Location) -> dict[str, Any]:
    with reading(store):
        content = (current_version(store) / ".zattrs").read_if_present()
        return dict(json.loads(content)) if content else {}


def _open_version(store: Location, *, chunks: Any) -> OpenedPanel:
    """Open and check a store that is tied to one of its versions."""
    attributes = _attributes_of(store)
    if "twopass_format" not in attributes:
        if not store.exists():
            raise StorageError(f"There is no panel store at {store}. `twopass import` writes one.")
        raise StorageError(
            f"{store} is not a panel store, or its writing never finished. Write it with "
            "`twopass import` or twopass.save_panel."
        )
    check_format(attributes["twopass_format"], PANEL_FORMAT, f"The store {store}")
    with reading(store):
        metadata = _panel_metadata(store, read_metadata(store))
        for name in attributes["twopass_variables"]:
            _check_chunks(store, name, metadata.get(f"{name}/.zarray"))
        panel = open_labelled(store, chunks=chunks, metadata=metadata)
        checked = conform(panel)
        return OpenedPanel(checked, int(panel["returns"].encoding["preferred_chunks"]["asset"]))


def _panel_metadata(store: Location, metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return the metadata of the group and of the panel's arrays, without a user's own arrays."""
    arrays = set(metadata[".zattrs"]["twopass_variables"])
    is_being_replaced = store.version is not None and store.version.incoming is not None
    if not is_being_replaced:  # during a replacement, an unlisted array may be the old panel's
        arrays |= _ARRAYS
    return {
        name: content
        for name, content in metadata.items()
        if "/" not in name or name.partition("/")[0] in arrays
    }


def _check_chunks(store: Location, name: str, array: Mapping[str, Any] | None) -> None:
    """Raise unless every chunk of a variable has its file. `array` is its parsed `.zarray`."""
    if array is None:
        raise StorageError(f"{store} is damaged: the variable {name!r} is missing.")
    lengths = zip(array["shape"], array["chunks"], strict=True)
    counts = [math.ceil(length / chunk_length) for length, chunk_length in lengths]
    expected = {chunk_name(index) for index in np.ndindex(*counts)}
    if missing := sorted(expected - set((store / name).names())):
        store.check_version()  # an overwrite may have taken the chunk, which is no damage
        raise StorageError(
            f"{store} is damaged: the chunk {name}/{missing[0]} is missing "
            f"({len(missing)} of {len(expected)}). Write or copy it again."
        )
