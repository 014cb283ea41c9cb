"""Ken French's factors and portfolios."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources.files.dates import months_of_days
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import Date, Field, Number, RowBatch, concatenate
from twopass.sources.files.formats import CellTable
from twopass.sources.files.french_blocks import FrenchBlock, read_blocks, with_title
from twopass.sources.files.names import fold, identifier
from twopass.sources.files.unpack import File
from twopass.sources.readers.base import Reader
from twopass.sources.readers.monthly import make_monthly, stated_rules
from twopass.sources.readers.rows import Column, Rows, look_up, pack_months, unpack_months
from twopass.sources.readers.trading_days import TradingDays

# French writes these for a missing value.
_MISSING = (-99.99, -999.0)
# The first block whose title fits; returns come monthly before they come annually.
_USUAL_BLOCKS = {
    "ret": r"value.weight(ed)? returns",
    "ret_equal": r"equal.weight(ed)? returns",
    "firms": r"number of firms",
    "size": r"average (market cap|firm size)",
    "beme": r"average of be/me",
    "op": r"average of op\b",
    "inv": r"average of investment",
}
_KNOWN_IN_ADVANCE = r"average (market cap|firm size|of (be|op\b|investment))|sum of be"


@dataclass(frozen=True)
class _KeyedValues:
    """The `values` of one column, each with the key of its asset and month."""

    keys: np.ndarray
    values: np.ndarray


def _is_known_in_advance(block: FrenchBlock) -> bool:
    """Return whether a block describes portfolios as formed, before the month's return."""
    return bool(re.search(_KNOWN_IN_ADVANCE, fold(block.title)))


class FrenchReader(Reader):
    """Reads one block of each of French's files, as series that are common to all assets."""

    credit = "Eugene Fama and Kenneth French, from Kenneth French's Data Library"
    per_asset = False

    @cached_property
    def _blocks(self) -> dict[File, list[FrenchBlock]]:
        return {file: read_blocks(file) for file in self.files}

    def _titled(self, file: File, words: str, key: str) -> FrenchBlock:
        """Return the one block of a file whose title has these words."""
        blocks = self._blocks[file]
        found = with_title(blocks, words)
        if len(found) != 1:
            titles = "".join(f"\n  {block.title[:150]}" for block in found or blocks)
            raise DataError(
                f"{file} has {len(found) or 'no'} blocks with {words!r} in the title. "
                f"Set {self.key}{key} to words from just one of:{titles}"
            )
        return found[0]

    def _block(self, file: File, name: str) -> FrenchBlock:
        """Return the block of a file that holds the column `name`."""
        words = self.source.block
        return self._blocks[file][0] if words is None else self._titled(file, words, "block")

    def names(self) -> list[str]:
        return [name for file in self.files for name in self._block(file, "").names]

    def _file_of(self, name: str) -> File:
        files = [file for file in self.files if name in self._block(file, name).names]
        if len(files) > 1:
            raise DataError(
                f"{name!r} is in both {files[0]} and {files[1]}. Make each file a source of its "
                "own, and write the source's name before the column's."
            )
        return files[0]

    def shortest_lag(self, name: str) -> int:
        return 0 if _is_known_in_advance(self._block(self._file_of(name), name)) else 1

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        parts: dict[Column, _KeyedValues] = {}
        for file in self.files:
            if in_file := [column for column in columns if self._file_of(column.name) == file]:
                names = [column.name for column in in_file]
                months, cells = self._read_block(
                    file, self._block(file, ""), names, in_file, outcomes
                )
                keys = pack_months(np.zeros_like(months), months)
                parts |= {
                    column: _KeyedValues(keys, values)
                    for column, values in zip(in_file, cells, strict=True)
                }
        return _joined([""], parts)

    def _read_block(
        self,
        file: File,
        block: FrenchBlock,
        names: Sequence[str],
        columns: Sequence[Column],
        outcomes: Collection[str],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a block's months, and an array of (name, month) with the values of `names`."""
        for column in columns:
            column.refuse_comparison_with_text()
            if block.is_annual and column.name in outcomes:
                raise DataError(f"{file}: the block {block.title!r} is annual, not monthly.")
        is_level = _is_known_in_advance(block) or "number of firms" in fold(block.title)
        if not is_level:
            self.in_percent |= {column.name for column in columns}
        rows = block.rows
        if block.is_annual:
            # Sorts are formed in June. A year's return is known only after December.
            first_month = "07" if _is_known_in_advance(block) else "12"
            rows = [[date[:4] + first_month, *cells] for date, *cells in rows]
        table = CellTable(str(file), ["", *block.names], rows)
        fields: dict[Any, Field] = {"day": Date("")}
        fields |= {
            Column(self.name, name): Number(name, None if is_level else "percent", missing=_MISSING)
            for name in names
        }
        reader = FieldReader(table, self.source, self.key, self.ledger)
        batch: RowBatch = concatenate(reader.batches(fields), str(file))
        batch |= {"month": months_of_days(batch["day"]), "asset": np.zeros_like(batch["day"])}
        used = [Column(self.name, name) for name in names]
        rules = stated_rules(self, columns if self.per_asset else used)
        if self.per_asset and rules:
            rules = dict.fromkeys(used, rules[columns[0]])
        is_daily = not TradingDays.of(batch["day"]).is_monthly
        if is_daily and not rules and self.source.duplicates == "refuse":
            rules = dict.fromkeys(used, "last" if is_level else "compound")
        make_monthly(self, batch, [""], rules, self.ledger)
        if self.per_asset:
            # Here the block's columns are portfolios, and the audit speaks of the block.
            if rules_used := [self.rules.pop(name) for name in names if name in self.rules]:
                self.rules[columns[0].name] = rules_used[0]
            if self.sampled_from_days.intersection(names):
                self.sampled_from_days.difference_update(names)
                self.sampled_from_days.add(columns[0].name)
        months = batch["month"]
        cells = np.array([batch[column] for column in used])
        if block.is_annual:
            # A year's value holds for twelve months.
            return (months[:, None] + np.arange(12)).ravel(), cells.repeat(12, axis=1)
        return months, cells


class FrenchPortfolioReader(FrenchReader):
    """Reads French's portfolios as assets, with each block as a column."""

    per_asset = True
    keeps_asset_order = True

    def _find(self, file: File, name: str) -> FrenchBlock | None:
        if name in self.source.blocks:
            return self._titled(file, self.source.blocks[name], f"blocks.{name}")
        fits = (
            block
            for block in self._blocks[file]
            if re.search(_USUAL_BLOCKS[name], fold(block.title))
        )
        return next(fits, None)

    def _block(self, file: File, name: str) -> FrenchBlock:
        if (block := self._find(file, name)) is None:
            raise DataError(f"{file} has no block for {name!r}. Name one with {self.key}blocks.")
        return block

    def names(self) -> list[str]:
        return list(_USUAL_BLOCKS | self.source.blocks)

    def shortest_lag(self, name: str) -> int:
        blocks = (self._block(file, name) for file in self.files)
        return 0 if all(map(_is_known_in_advance, blocks)) else 1

    def is_excess(self, name: str) -> bool:
        return False

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        codes: dict[str, int] = {}
        parts = {}
        for column in columns:
            stacked = concatenate(self._stack(column, outcomes, codes), self.origin)
            if len(np.unique(stacked["key"])) < len(stacked["key"]):
                raise DataError(f"{self.key}file names a file twice, or two files alike.")
            parts[column] = _KeyedValues(stacked["key"], stacked["value"])
        return _joined(list(codes), parts)

    def _stack(
        self, column: Column, outcomes: Collection[str], codes: dict[str, int]
    ) -> Iterator[RowBatch]:
        """Yield the values of one column, a portfolio at a time, each with its key."""
        for file in self.files:
            block = self._block(file, column.name)
            months, cells = self._read_block(file, block, block.names, [column], outcomes)
            # Names such as "SMALL LoBM" repeat across files.
            prefix = f"{file.path.name.split('.')[0]}/" if len(self.files) > 1 else ""
            names = self._blocks[file][0].names
            spelling = {fold(name): identifier(name) for name in names}
            if unknown := [name for name in block.names if fold(name) not in spelling]:
                raise DataError(
                    f"{file}: {unknown[0]!r}, in the block {block.title[:80]!r}, is not one of "
                    "the portfolios of the first block."
                )
            for name, values in zip(block.names, cells, strict=True):
                asset = np.full(
                    len(months), codes.setdefault(prefix + spelling[fold(name)], len(codes))
                )
                present = ~np.isnan(values)
                yield {"key": pack_months(asset, months)[present], "value": values[present]}


def _joined(labels: list[str], parts: dict[Column, _KeyedValues]) -> Rows:
    """Join the columns into rows, with one for each asset and month that any of them has."""
    keys = np.unique(np.concatenate([part.keys for part in parts.values()]))
    values = {}
    for column, part in parts.items():
        order = np.argsort(part.keys)
        values[column] = look_up(part.keys[order], part.values[order], keys)
    assets, months = unpack_months(keys)
    return Rows(labels, assets, months, values)
