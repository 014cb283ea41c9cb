"""The base class of the readers, which says what each kind of source must offer."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from twopass.errors import DataError, SettingsError, suggest
from twopass.progress import Advance
from twopass.sources.files.downloads import fetch, is_url
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import Category, Field, Flag, Ledger, Number, RowBatch
from twopass.sources.files.formats import open_table
from twopass.sources.files.header import NoHeaderError
from twopass.sources.files.names import matches
from twopass.sources.files.table import SourceTable
from twopass.sources.files.unpack import File
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.readers.source import KINDS_OF_KEY, Source


@dataclass(frozen=True)
class _Need:
    """What a missing column was wanted for, and any advice on doing without it."""

    purpose: str
    advice: str


class Reader(ABC):
    """The reader of one source of a recipe. Each kind of source is a subclass.

    A subclass says which columns it offers and when they are known, and `read` returns their rows.
    Nothing but headers is read before that.

    Attributes:
        credit: Whom to credit for this kind of data.
        per_asset: Whether the values differ by asset, and so are not common series.
        is_dated: Whether the rows have months. If not, they hold in every month.
        keeps_asset_order: Whether the panel keeps the assets in the file's order, unsorted.
        header_names: Names of columns, one of which marks a row of the file as the header.
        header_key: The key that gives that name, if the recipe has one.
        key: The prefix of this source's keys in messages, such as "sources.crsp.".
        units_key: The key that a message names if the units seem wrong.
        ledger: The counts and notes for the audit.
        side_files: The files read beside the main ones, such as a table of delistings.
        in_percent: The columns that were written in percent, and have been divided by 100.
        rules: The rule by which each daily column was made monthly.
        sampled_from_days: The daily columns whose monthly value is one day's, or the days' mean.
        gives_returns: Whether the assets' returns or a factor come from this source.
        may_be_text: The columns that only a pattern asks for, and that are no error as text.
        details: More entries for the audit, which are particular to the kind.
        advance: Moves the progress bar on by a share of this source.
    """

    credit = ""
    per_asset = True
    is_dated = True
    keeps_asset_order = False
    header_names: Sequence[str] = ("date",)
    header_key = ""

    def __init__(self, name: str, source: Source, folder: Path) -> None:
        self.name = name
        self.source = source
        self.folder = folder
        self.key = f"sources.{name}."
        self.units_key = f"{self.key}units"
        self.ledger = Ledger()
        paths = [source.file] if isinstance(source.file, str) else source.file
        self.files = [self.file(path, source.sheet) for path in paths]
        self.side_files: list[File] = []
        self._check_digest()
        self.in_percent: set[str] = set()
        self.rules: dict[str, str] = {}
        self.sampled_from_days: set[str] = set()
        self.gives_returns = False
        self.may_be_text: set[Column] = set()
        self.details: dict[str, Any] = {}
        self._lacking: dict[str, _Need] = {}
        self.advance = Advance()

    @abstractmethod
    def names(self) -> list[str]:
        """Return the columns that formulas may use."""

    @abstractmethod
    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        """Read `columns`. The `outcomes` among them are returns, factors or the risk-free rate."""

    def names_that_give_way(self) -> list[str]:
        """Return the columns whose bare name means another source's column, if one has that name.

        So a column that a later release adds makes no older recipe ambiguous.
        """
        return []

    def shortest_lag(self, name: str) -> int:
        """Return the shortest lag at which this column does not show the future."""
        return 1

    def usual_lag(self, name: str) -> int | None:
        """Return the column's lag if the recipe states none, or None if it must state one."""
        return self.shortest_lag(name)

    def lead(self, name: str) -> int:
        """Return 1 if row t of this column holds the value of month t+1, and otherwise 0."""
        return 0

    def is_excess(self, name: str) -> bool | None:
        """Return whether a column of returns is net of the risk-free rate, or None if unknown."""
        return None

    def power_of_price(self, name: str) -> int | None:
        """Return 1 for a price of one share, 0 for what no split changes, and None if unknown."""
        return None

    def allows_patterns(self) -> bool:
        """Return whether the columns are ready-made characteristics, which a pattern may take."""
        return False

    def descriptive_columns(self) -> list[str]:
        """Return the columns that describe a row or its quote, and that no pattern takes."""
        return []

    def as_written(self, column: Column, values: np.ndarray) -> np.ndarray:
        """Return a column's values in the units of the file, which may be percent."""
        return np.float64(100) * values if column.name in self.in_percent else values

    def name_keys_as_arguments(self) -> None:
        """Have messages name the keys as a function's arguments, and not as a recipe's."""
        self.key = ""
        self.units_key = "units"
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
        """A sentence on how to make a daily file of this kind monthly, or "" if there is no way."""
        if self.source.kind not in KINDS_OF_KEY["monthly"]:
            return ""
        return (
            f'Set {self.key}monthly to "compound" for returns, "sum" for log returns and flows, '
            'or "last" or "mean" for levels.'
        )

    @property
    def origin(self) -> str:
        """What messages call this source: the names of its files."""
        return ", ".join(map(str, self.files))

    @cached_property
    def tables(self) -> list[SourceTable]:
        try:
            return [open_table(file, self.header_names) for file in self.files]
        except NoHeaderError as error:
            if not self.header_key:
                raise
            raise DataError(f"{error} Name the column in {self.key}{self.header_key}.") from error

    def file(self, path: str, sheet: str | None = None) -> File:
        """Return the file for a path or URL of the recipe. A URL is downloaded if need be."""
        if is_url(path):
            copy = fetch(path)
            self.ledger.notes.append(f"{copy.shown_url} was downloaded on {copy.time[:10]}.")
            local_path = copy.path
            provenance = {"url": copy.shown_url, "downloaded": copy.time}
        else:
            local_path = self.folder / Path(path.replace("\\", "/")).expanduser()
            provenance = {}
        return File(
            local_path,
            self.key,
            member=self.source.member,
            sheet=sheet,
            encoding=self.source.encoding,
            provenance=provenance,
        )

    def digests(self) -> list[dict[str, Any]]:
        """Return the name, size and SHA-256 of each file that was read."""
        return [file.digest() for file in (*self.files, *self.side_files)]

    def _check_digest(self) -> None:
        if (stated := self.source.sha256) is None:
            return
        if (found := self.digests()[0]["sha256"]) != stated.lower():
            raise DataError(
                f"{self.origin} has the SHA-256 {found}, and not the one in {self.key}sha256. "
                "The file has changed: if you expected that, update the key."
            )

    def side_table(self, path: str, header_names: Sequence[str]) -> SourceTable:
        """Open a further table that the source names, and remember its file for the provenance."""
        self.side_files.append(self.file(path))
        return open_table(self.side_files[-1], header_names)

    def by_column(self, setting: Mapping[str, Any], key: str) -> dict[str, Any]:
        """Return a setting that is given by column, with the columns spelt as the source does.

        A column that the source lacks is refused.
        """
        names = self.names()
        for name in setting:
            if not matches(name, names):
                raise SettingsError(
                    f"{self.key}{key}: {self.origin} has no column {name!r}. {suggest(name, names)}"
                )
        return {matches(name, names)[0]: value for name, value in setting.items()}

    def require(self, purpose: str, *spellings: str, advice: str = "") -> str:
        """Return the first table's name for a column that `purpose` needs.

        One that is not there is refused once the rows are asked for, along with all others.
        """
        if (found := self.tables[0].find(*spellings)) is None:
            self._lacking.setdefault(" or ".join(spellings), _Need(purpose, advice))
        return spellings[0] if found is None else found

    def _refuse_lacking_columns(self) -> None:
        if not self._lacking:
            return
        by_purpose: dict[str, list[str]] = {}
        for name, need in self._lacking.items():
            by_purpose.setdefault(need.purpose, []).append(name)
        needs = "; ".join(
            f"{', '.join(names)}, which {purpose} needs" for purpose, names in by_purpose.items()
        )
        if len(self._lacking) == 1:
            problem = f"lacks the column {needs}. Export the file again with it."
        else:
            problem = f"lacks the columns {needs}. Export the file again with them."
        advice = dict.fromkeys(need.advice for need in self._lacking.values() if need.advice)
        raise DataError(" ".join([self.tables[0].origin, problem, *advice]))

    def batches(
        self, fields: Mapping[Any, Field], where: Mapping[str, Sequence[Any]] | None = None
    ) -> Iterator[RowBatch]:
        """Yield the fields of the source's tables, one table after the other."""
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
            raise DataError(f"No row of {self.origin} is left ({self.ledger.describe_dropped()}).")


def field_of(column: Column, units: str | None = None, *, letters: bool = False) -> Field:
    """Return the field that reads a formula's column: as a category, a flag or a number."""
    if column.is_category:
        return Category(column.name, column.codes, column.labels)
    if column.texts:
        return Flag(column.name, column.texts)
    return Number(column.name, units, letters)
