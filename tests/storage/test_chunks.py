"""The chunks that twopass writes and reads itself, against Zarr's own reader and writer."""

import numpy as np
import pytest
import zarr

import twopass
from twopass.run_folder.chunks import read_chunk, write_chunk, write_metadata
from twopass.storage import Location
from twopass.storage.chunks import COMPRESSOR


@pytest.mark.parametrize("seed", range(4))
def test_zarr_and_twopass_read_each_others_chunks(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 6, size=1 + seed % 3).tolist()
    chunks = rng.integers(2, 4, size=len(shape)).tolist()
    values = rng.normal(size=shape)
    theirs = zarr.create_array(
        tmp_path / "theirs",
        data=values,
        chunks=tuple(chunks),
        compressors=COMPRESSOR,
        fill_value=np.nan,
        zarr_format=2,
    )
    root = Location.of(tmp_path)
    write_metadata(root / "ours", shape, chunks, {})
    for index in np.ndindex(*theirs.cdata_shape):
        write_chunk(root / "ours", index, theirs.blocks[index], chunks)
        np.testing.assert_array_equal(
            read_chunk(root / "ours", index, chunks), read_chunk(root / "theirs", index, chunks)
        )
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "ours")[...], values)


def test_the_store_that_zarr_is_given_invents_no_chunk_and_changes_nothing(root):
    write_metadata(root, [4], [2], {})
    write_chunk(root, [0], np.array([1.0, 2.0]), [2])
    before = root.files()
    array = zarr.open_array(root.strict_zarr_store(), mode="r", zarr_format=2)
    assert array[:2].tolist() == [1.0, 2.0]
    with pytest.raises(twopass.StorageError, match="chunk 1 .* is missing"):
        array[2:]
    with pytest.raises(ValueError, match="reading only"):
        array[2:] = 3.0
    assert root.files() == before
