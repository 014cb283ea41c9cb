"""What each kind of source must say about its columns, and the rows that it hands over."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from twopass.errors import DataError, SettingsError, suggest
from twopass.progress import Advance
from twopass.sources.files.downloads import fetch, is_url
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import Batch, Category, Field, Flag, Ledger, Number
from twopass.sources.files.formats import open_table
from twopass.sources.files.names import matches
from twopass.sources.files.table import SourceTable
from twopass.sources.files.unpack import File
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.readers.source import KINDS_OF_KEY, Source


class Reader(ABC):
    """One source of a recipe. Nothing but headers is read before `read`."""

    credit = ""
    per_asset = True
    is_dated = True
    keeps_asset_order = False
    # A header row names one of these.
    landmarks: Sequence[str] = ("date",)

    def __init__(self, name: str, source: Source, folder: Path) -> None:
        self.name, self.source, self.folder = name, source, folder
        self.key = f"sources.{name}."
        self.units_key = f"{self.key}units"
        self.ledger = Ledger()
        paths = [source.file] if isinstance(source.file, str) else source.file
        self.files = [self.file(path, source.sheet) for path in paths]
        self.side_files: list[File] = []
        self._check_digest()
        self.converted: set[str] = set()
        # How each daily column became monthly; and, of those, the ones that only sample the days.
        self.rules: dict[str, str] = {}
        self.thinned: dict[str, str] = {}
        self.gives_returns = False
        self.details: dict[str, Any] = {}
        self._lacking: dict[str, tuple[str, str]] = {}
        self.advance = Advance()

    @abstractmethod
    def names(self) -> list[str]:
        """The columns that formulas may use."""

    @abstractmethod
    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        """Read `columns`. The `outcomes` among them are returns, factors or the risk-free rate."""

    def shortest_lag(self, name: str) -> int:
        """A lag below this would show the future."""
        return 1

    def usual_lag(self, name: str) -> int | None:
        """The lag if the recipe states none; None if it must."""
        return self.shortest_lag(name)

    def lead(self, name: str) -> int:
        """1 if row t of this column holds the value of month t+1."""
        return 0

    def is_excess(self, name: str) -> bool | None:
        """Whether this column of returns is net of the risk-free rate, where the vendor says."""
        return None

    def name_keys_bare(self) -> None:
        """Have messages name the keys as a function's arguments, and not as a recipe's."""
        self.key, self.units_key = "", "units"
        for file in self.files:
            file.key = ""

    def note_encoding(self, labels: Sequence[str]) -> None:
        """Say so if a code page had to be assumed for one of the labels."""
        accented = next((label for label in labels if not label.isascii()), None)
        if accented and any(file.has_assumed_encoding() for file in self.files):
            self.ledger.notes.append(
                f"The text was read as Windows-1252, which gives {accented!r}. "
                f"If that is garbled, set {self.key}encoding."
            )

    @property
    def monthly_advice(self) -> str:
        """How to make a daily file of this kind monthly; "" if there is no way."""
        if self.source.kind not in KINDS_OF_KEY["monthly"]:
            return ""
        return (
            f'Set {self.key}monthly to "compound" for returns, "sum" for log returns and flows, '
            'or "last" or "mean" for levels.'
        )

    @property
    def origin(self) -> str:
        return ", ".join(map(str, self.files))

    @cached_property
    def tables(self) -> list[SourceTable]:
        return [open_table(file, self.landmarks) for file in self.files]

    def file(self, path: str, sheet: str | None = None) -> File:
        options = self.key, self.source.member, sheet, self.source.encoding
        if not is_url(path):
            return File(self.folder / Path(path.replace("\\", "/")).expanduser(), *options)
        copy = fetch(path)
        self.ledger.notes.append(f"{path} was downloaded on {copy.time[:10]}.")
        return File(copy.path, *options, provenance={"url": path, "downloaded": copy.time})

    def digests(self) -> list[dict[str, Any]]:
        """The name, size and SHA-256 of each file that was read."""
        return [file.digest() for file in (*self.files, *self.side_files)]

    def _check_digest(self) -> None:
        if (stated := self.source.sha256) is None:
            return
        if (found := self.digests()[0]["sha256"]) != stated.lower():
            raise DataError(
                f"{self.origin} has the SHA-256 {found}, and not the one in {self.key}sha256. "
                "The file has changed: if you expected that, update the key."
            )

    def side_table(self, path: str, landmarks: Sequence[str]) -> SourceTable:
        self.side_files.append(self.file(path))
        return open_table(self.side_files[-1], landmarks)

    def by_column(self, setting: Mapping[str, Any], key: str) -> dict[str, Any]:
        """A table of the recipe, with its keys spelt as the source spells them."""
        names = self.names()
        for name in setting:
            if not matches(name, names):
                raise SettingsError(
                    f"{self.key}{key}: {self.origin} has no column {name!r}. {suggest(name, names)}"
                )
        return {matches(name, names)[0]: value for name, value in setting.items()}

    def require(self, purpose: str, *spellings: str, advice: str = "") -> str:
        """The first table's name for a column that must be there.

        One that is not there is refused once the rows are asked for, along with all others.
        """
        if (found := self.tables[0].find(*spellings)) is None:
            self._lacking.setdefault(" or ".join(spellings), (purpose, advice))
        return spellings[0] if found is None else found

    def _refuse_lacking_columns(self) -> None:
        if not self._lacking:
            return
        by_purpose: dict[str, list[str]] = {}
        for name, (purpose, _) in self._lacking.items():
            by_purpose.setdefault(purpose, []).append(name)
        needs = [f"{', '.join(names)}, which {what} needs" for what, names in by_purpose.items()]
        several = len(self._lacking) > 1
        advice = dict.fromkeys(f" {advice}" for _, advice in self._lacking.values() if advice)
        raise DataError(
            f"{self.tables[0].origin} lacks the column{'s' * several} {'; '.join(needs)}. "
            f"Export the file again with {'them' if several else 'it'}.{''.join(advice)}"
        )

    def batches(
        self, fields: Mapping[Any, Field], where: Mapping[str, Sequence[Any]] | None = None
    ) -> Iterator[Batch]:
        """The source's tables, one below the other."""
        self._refuse_lacking_columns()
        for file, table in zip(self.files, self.tables, strict=True):
            done = 0.0
            reader = FieldReader(table, self.source, self.key, self.ledger)
            for batch in reader.batches(fields, where):
                yield batch
                step = max(file.share_read() - done, 0)
                done += step
                self.advance(step / len(self.files))
        if self.ledger.read and self.ledger.read == self.ledger.dropped.total():
            rules = "; ".join(f"{rule}: {n:,}" for rule, n in self.ledger.dropped.items())
            raise DataError(f"No row of {self.origin} is left ({rules}).")


def field_of(column: Column, units: str | None = None, *, letters: bool = False) -> Field:
    """How a column that formulas use as it stands is read."""
    if column.is_category:
        return Category(column.name, column.codes)
    return Flag(column.name, column.texts) if column.texts else Number(column.name, units, letters)
