"""A packed file gives all of its content or a message, however it is joined, padded or damaged."""

import bz2
import gzip
import io
import lzma
import tarfile
import warnings
import zipfile
from pathlib import Path

import numcodecs
import numpy as np
import pytest

from tests.sources.helpers import build, recipe
from twopass.errors import DataError
from twopass.sources.files.unpack import File

FIRST = b"id,date,ret\nA,196301,0.01\nA,196302,0.02\n"
SECOND = b"B,196301,0.03\nB,196302,0.04\n"
COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": numcodecs.Zstd(checksum=True).encode,
}


def zipped(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a repeated name
        for name, content in members:
            archive.writestr(name, content)
    return buffer.getvalue()


def unpacked(content):
    """The file's content, or None if it is refused."""
    try:
        with File(Path("t"), "", content=content).seekable() as stream:
            return stream.read()
    except DataError:
        return None


def flipped(content, position, bits):
    return content[:position] + bytes([content[position] ^ bits]) + content[position + 1 :]


@pytest.mark.parametrize("name", COMPRESSORS)
@pytest.mark.parametrize("padding", [0, 4, 200_000])
def test_joined_streams_are_read_to_the_end(name, padding):
    long = np.random.default_rng(0).bytes(100_000)
    parts = [COMPRESSORS[name](part) + bytes(padding) for part in (FIRST, b"", long, SECOND)]
    is_refused = name == "zstd" and padding  # that format allows none
    assert unpacked(b"".join(parts)) == (None if is_refused else FIRST + long + SECOND)


def test_zstandard_may_open_with_a_frame_without_data():
    note = b"\x50\x2a\x4d\x18\x04\0\0\0note"
    parts = [note + COMPRESSORS["zstd"](part) for part in (FIRST, SECOND)]
    assert unpacked(b"".join(parts)) == FIRST + SECOND


@pytest.mark.parametrize("name", COMPRESSORS)
def test_no_cut_or_damaged_byte_loses_rows(name):
    first, second = (COMPRESSORS[name](part) for part in (FIRST, SECOND))
    whole = first + second
    for position in range(8, len(whole)):
        if position != len(first):  # a cut just there leaves a sound file
            assert unpacked(whole[:position]) is None, position
        for bits in (0x01, 0xFF):
            assert unpacked(flipped(whole, position, bits)) in (None, FIRST + SECOND), position


def test_no_cut_or_damaged_byte_hides_a_member_of_an_archive():
    whole = zipped(("a.csv", FIRST), ("b.csv", SECOND))
    for position in range(8, len(whole)):
        assert unpacked(whole[:position]) is None, position
        assert unpacked(flipped(whole, position, 0xFF)) is None, position


def test_archives_that_are_joined_or_repeat_a_name_are_refused():
    first, second = zipped(("a.csv", FIRST)), zipped(("b.csv", SECOND))
    assert unpacked(first + bytes(512)) == FIRST
    assert unpacked(first + second) is None
    assert unpacked(first + second[:-30]) is None
    assert unpacked(zipped(("a.csv", FIRST), ("a.csv", SECOND))) is None


def test_joined_archives_of_prices_are_refused(tmp_path):
    prices = b"date,close\n1963-01-31,1\n1963-02-28,2\n"
    archives = [zipped(*((f"{name}.csv", prices) for name in names)) for names in ("AB", "CD")]
    (tmp_path / "p.zip").write_bytes(b"".join(archives))
    text = recipe(tmp_path, 'kind = "prices"\nfile = "p.zip"', returns='formula = "t.ret"')
    with pytest.raises(DataError, match="two archives are joined"):
        build(tmp_path, text)


def test_a_tar_archive_is_named_as_such(tmp_path):
    (tmp_path / "inner.csv").write_bytes(FIRST)
    with tarfile.open(tmp_path / "t.csv", "w:gz") as archive:
        archive.add(tmp_path / "inner.csv", "inner.csv")
    with pytest.raises(DataError, match="is a tar archive"):
        build(tmp_path, recipe(tmp_path))
