"""A file's bytes and text, whatever its compression and encoding."""

import codecs
import hashlib
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TextIO

from twopass.errors import DataError, TwopassError, suggest
from twopass.sources import limits
from twopass.sources.files.packing import ZIP_MAGIC, decompressed, open_zip

HEAD_BYTES = 4096
_SAS_MAGIC = bytes(12) + b"\xc2\xea\x81\x60"
_WINDOWS_FALLBACK = "twopass-cp1252"
_WEB_PAGE = re.compile(
    rb"(\s*(<!--.*?-->|<\?xml.*?>))*+\s*<(!doctype html|html|(head|body|meta|script)[\s>])",
    re.IGNORECASE | re.DOTALL,
)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Decode as Windows-1252 the bytes that are not valid UTF-8."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error(_WINDOWS_FALLBACK, _as_windows_text)


@dataclass(eq=False)
class File:
    """A file on disk or in memory, which can be opened whatever its compression and encoding.

    Attributes:
        path: Where the file, or the archive that holds it, is.
        key: The prefix of the recipe's keys in messages, such as "sources.crsp.".
        member: Which file of a zip archive to read.
        sheet: Which sheet of a workbook to read.
        encoding: The code page of text, if the recipe states one.
        content: The bytes, if they are in memory already, as for one of an archive's thousands.
        name: What messages call the file, in place of the last part of `path`.
        most_bytes: A limit on its unpacked size, on top of the general ones.
        provenance: More entries for its digest, such as the URL that it came from.
    """

    path: Path
    key: str
    member: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    content: bytes | None = None
    name: str | None = None
    most_bytes: int | None = None
    provenance: dict[str, str] = field(default_factory=dict)
    _open_streams: list[IO[bytes]] = field(default_factory=list, init=False)

    def __str__(self) -> str:
        return self.name or self.path.name

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn whatever a parser raises on a damaged file into a message."""
        try:
            yield
        except (TwopassError, MemoryError):
            raise
        except (FileNotFoundError, NotADirectoryError):
            folder = self.path.parent
            names = sorted(p.name for p in folder.iterdir()) if folder.is_dir() else []
            hint = suggest(self.path.name, names) if names else "Check data_dir or --data-dir."
            raise DataError(f"There is no file {self.path} ({self.key}file). {hint}") from None
        except UnicodeError as error:
            raise DataError(f"Cannot decode {self}: {error}. Set {self.key}encoding.") from None
        except Exception as error:
            raise DataError(f"{self} is damaged or unreadable: {error}") from error

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """Open the unpacked bytes, from the start."""
        with self.reading(), ExitStack() as stack:
            raw = self.path.open("rb") if self.content is None else io.BytesIO(self.content)
            stream: IO[bytes] = stack.enter_context(raw)
            self._open_streams.append(stream)
            stack.callback(self._open_streams.remove, stream)
            magic = stream.read(8)
            stream.seek(0)
            if magic.startswith(ZIP_MAGIC):
                archive = stack.enter_context(open_zip(stream))
                if is_workbook(archive):
                    size = sum(info.file_size for info in archive.infolist())
                    self.check_size(size, streamed=False)
                    stream.seek(0)
                else:
                    stream = stack.enter_context(archive.open(self._choose_member(archive)))
            elif content := decompressed(stream, magic):
                stream = stack.enter_context(content)
            yield stream

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """Open the unpacked bytes for a format that jumps about. A packed file goes into memory."""
        with self.stream() as stream:
            if isinstance(stream, io.BufferedReader) and stream.seekable():
                yield stream
                return
            content = io.BytesIO()
            while piece := stream.read(1 << 24):
                content.write(piece)
                self.check_size(content.tell(), streamed=False)
            content.seek(0)
            yield content

    @contextmanager
    def text(self) -> Iterator[TextIO]:
        """Open the decoded text, with every line end as a newline."""
        marked = _marked_encoding(self._head())
        encoding = marked or self.encoding
        errors = "strict" if encoding else _WINDOWS_FALLBACK
        with (
            self.stream() as stream,
            io.TextIOWrapper(stream, encoding or "utf-8", errors) as text,
        ):
            yield text

    def check_packing(self) -> None:
        """Refuse a compressed file or an archive that is damaged anywhere, by reading it through.

        The reading stops at a size that real data do not unpack to, and leaves that to the import.
        """
        with self.reading(), self.path.open("rb") as packed:
            left = limits.most_unpacked(self.path.stat().st_size)
            for part in _packed_parts(packed):
                while left > 0 and (piece := part.read(1 << 20)):
                    left -= len(piece)

    def share_read(self) -> float:
        """Return how far into the file, packed as it is on disk, the reading has come."""
        if not self._open_streams:
            return 0.0
        size = self.path.stat().st_size if self.content is None else len(self.content)
        return self._open_streams[0].tell() / size

    def digest(self) -> dict[str, Any]:
        """Return the file's name, size and SHA-256, as a panel's provenance records them."""
        with self.reading(), self.path.open("rb") as stream:
            sha256 = hashlib.file_digest(stream, "sha256").hexdigest()
            return {"name": str(self), "bytes": stream.tell(), "sha256": sha256} | self.provenance

    def has_assumed_encoding(self) -> bool:
        """Return whether this is text that is not UTF-8, and nothing says what it is."""
        if self.encoding or not self.path.is_file() or self.format() != "text":
            return False
        if _marked_encoding(self._head()):
            return False
        decoder = codecs.getincrementaldecoder("utf-8")()
        with self.stream() as stream:
            try:
                while piece := stream.read(1 << 24):
                    decoder.decode(piece)
            except UnicodeDecodeError:
                return True
        return False

    def format(self) -> str:
        """Return the format that the first bytes show, whatever the file's name says."""
        head = self._head()
        if not head:
            raise DataError(f"{self} is empty.")
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{self} is an old or encrypted workbook. Save it as .xlsx or CSV.")
        if is_web_page(head):
            raise DataError(f"{self} is a web page, not data. Download it again.")
        if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
            raise DataError(f"{self} is a tar archive. Unpack it, and give the files in it.")
        if head.startswith(ZIP_MAGIC):
            return "excel"
        if head.startswith(b"PAR1"):
            return "parquet"
        # An old Stata file opens with its version, its byte order and a 1.
        is_old_stata = 102 <= head[0] <= 115 and head[1:3] in (b"\x01\x01", b"\x02\x01")
        if head.startswith(b"<stata_dta>") or is_old_stata:
            return "stata"
        if head.startswith(_SAS_MAGIC):
            return "sas7bdat"
        if head.startswith(b"HEADER RECORD*"):
            return "xport"
        return "text"

    def _head(self) -> bytes:
        with self.stream() as stream:
            return stream.read(HEAD_BYTES)

    def check_size(self, size: int, *, streamed: bool) -> None:
        """Refuse too many unpacked bytes. A file that is `streamed` may be larger."""
        limit = limits.STREAMED_BYTES if streamed else limits.LOADED_BYTES
        limit = min(limit, self.most_bytes or limit)
        limits.check_limit(size, limit, f"Unpacked bytes of {self}", "Unpack it, or split it.")

    def _choose_member(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        """Return the archive's only table, or the one that the recipe names."""
        listed = [
            info
            for info in archive.infolist()
            if not info.is_dir() and not info.filename.startswith(("__MACOSX", "."))
        ]
        members = {info.filename: info for info in listed}
        names = list(members)
        if self.member in members:
            names = [self.member]
        elif self.member is not None and len(names) > 1:
            raise DataError(f"{self} holds no {self.member!r}. {suggest(self.member, names)}")
        elif len(names) > 1:
            names = [name for name in names if not Path(name).name.lower().startswith("readme")]
        if len(names) != 1:
            raise DataError(
                f"{self} holds {len(members)} files ({', '.join(list(members)[:10])}). "
                f"Name one with {self.key}member."
            )
        if len({info.CRC for info in listed if info.filename == names[0]}) > 1:
            raise DataError(
                f"{self} holds different files under the one name {names[0]!r}. "
                "Unpack them, and give each its own name."
            )
        self.check_size(members[names[0]].file_size, streamed=True)
        return members[names[0]]


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Return whether a zip archive is an Excel workbook, and so is one table and no folder."""
    return "xl/workbook.xml" in archive.namelist()


def is_web_page(head: bytes) -> bool:
    return bool(_WEB_PAGE.match(head.removeprefix(codecs.BOM_UTF8)))


def _packed_parts(packed: IO[bytes]) -> Iterator[IO[bytes]]:
    """Yield each member of a zip archive, or the content of a compressed file, or nothing."""
    magic = packed.read(8)
    packed.seek(0)
    if magic.startswith(ZIP_MAGIC):
        with open_zip(packed) as archive:
            for info in archive.infolist():
                # A member that is encrypted or in a rare compression may not be needed.
                with suppress(RuntimeError), archive.open(info) as member:
                    yield member
    elif content := decompressed(packed, magic):
        with content:
            yield content


def _marked_encoding(head: bytes) -> str | None:
    """Return the encoding that the first bytes show, if they show one."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    # Without a mark, UTF-16 shows in the zeros that fill every other byte of Latin text.
    head = head[:256]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4:
        return "utf-16-be"
    return None
