"""Compressed streams and zip archives, opened so that no part of them is passed over in silence."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import pyarrow as pa

ZIP_MAGIC = b"PK\x03\x04"
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"
_ZSTANDARD_NOTE = b"\x2a\x4d\x18"  # after one byte, opens a frame without data, as pzstd writes
_PADDING = b"\0\t\n\r\x1a "  # which tapes, transfers and editors add, and which holds no rows
_PIECE_BYTES = 1 << 16
# The record that ends a zip archive: its mark, the number of members, and a comment's length.
_ZIP_END = struct.Struct("<4s6xH8xH")
_ZIP_END_MAGIC = b"PK\x05\x06"
_LARGEST_SHORT = 0xFFFF


class _JoinedStreams(io.RawIOBase):
    """The content of bzip2 or xz streams that follow each other, with any padding between them.

    Python's own readers take a later stream that is padded or damaged for the end of the file.
    """

    def __init__(self, packed: IO[bytes], new_decompressor: Callable[[], Any]) -> None:
        self._packed = packed
        self._new_decompressor = new_decompressor
        self._decompressor = new_decompressor()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = b""
        while not content:
            piece = b""
            if self._decompressor.eof:
                if not (piece := self._start_of_next_stream()):
                    return 0
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input and not (piece := self._packed.read(_PIECE_BYTES)):
                raise EOFError("it ends in the middle of a compressed stream")
            content = self._decompressor.decompress(piece, len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def _start_of_next_stream(self) -> bytes:
        """Return the first bytes after the padding, or none at the end of the file."""
        start = self._decompressor.unused_data.lstrip(_PADDING)
        while not start and (piece := self._packed.read(_PIECE_BYTES)):
            start = piece.lstrip(_PADDING)
        return start


def decompressed(stream: IO[bytes], magic: bytes) -> IO[bytes] | None:
    """Return a stream's content if its first bytes, `magic`, show a compression, or else None."""
    opened: Any = None
    if magic.startswith(b"\x1f\x8b"):
        opened = gzip.GzipFile(fileobj=stream, mode="rb")
    elif magic.startswith(b"BZh"):
        opened = io.BufferedReader(_JoinedStreams(stream, bz2.BZ2Decompressor))
    elif magic.startswith(b"\xfd7zXZ\0"):
        decompressor = partial(lzma.LZMADecompressor, lzma.FORMAT_XZ)
        opened = io.BufferedReader(_JoinedStreams(stream, decompressor))
    elif magic.startswith(_ZSTANDARD_MAGIC) or magic[1:4] == _ZSTANDARD_NOTE:
        opened = pa.CompressedInputStream(stream, "zstd")
    return opened


def open_zip(stream: IO[bytes]) -> zipfile.ZipFile:
    """Open a zip archive, or raise `BadZipFile` if its list of members leaves some out."""
    archive = zipfile.ZipFile(stream)
    members = archive.infolist()
    size = stream.seek(0, io.SEEK_END)
    stream.seek(max(size - _ZIP_END.size - _LARGEST_SHORT - 1, 0))
    tail = stream.read()
    end = tail.rfind(_ZIP_END_MAGIC, 0, len(tail) - _ZIP_END.size + len(_ZIP_END_MAGIC))
    _, count, comment_bytes = _ZIP_END.unpack_from(tail, end)
    # A larger number of members is kept elsewhere, and here is capped or has wrapped around.
    if count not in (_LARGEST_SHORT, len(members) & _LARGEST_SHORT):
        raise zipfile.BadZipFile(f"it lists {len(members):,} of its {count:,} files")
    starts_late = min((member.header_offset for member in members), default=1) > 0
    if starts_late or ZIP_MAGIC in tail[end + _ZIP_END.size + comment_bytes :]:
        raise zipfile.BadZipFile(
            "it holds files that it does not list, as when two archives are joined into one"
        )
    return archive
