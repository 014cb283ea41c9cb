"""A table without dates, with one row for each asset, such as a list of tickers and sectors."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from twopass.errors import SettingsError
from twopass.sources.files.fields import Field, Label, concatenate
from twopass.sources.readers.base import Reader, field_of
from twopass.sources.readers.repeats import drop_repeats
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.readers.source import Source


class AttributeReader(Reader):
    """Reads a table without dates, in which each asset's row holds in every month."""

    is_dated = False

    def __init__(self, name: str, source: Source, folder: Path) -> None:
        super().__init__(name, source, folder)
        self._asset = source.asset or ""
        self.header_names = [self._asset]
        self.header_key = "asset"

    def names(self) -> list[str]:
        key = self.tables[0].position(self._asset)
        return [name for i, name in enumerate(self.tables[0].names) if name and i != key]

    def shortest_lag(self, name: str) -> int:
        return 0

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        if outcomes:
            raise SettingsError(f"{self.origin} has no dates, so it cannot supply returns.")
        codes: dict[str, int] = {}
        fields: dict[Any, Field] = {"asset": Label(self._asset, codes)}
        fields |= {column: field_of(column) for column in columns}
        rows = concatenate(self.batches(fields, self.source.where), self.origin)
        rows["month"] = np.zeros_like(rows["asset"])
        drop_repeats(self, rows, list(codes))
        self.ledger.notes.append(
            "It has no dates, so its values hold in every month. If they describe the assets "
            "as they are today, that uses hindsight."
        )
        return Rows(
            list(codes), rows["asset"], rows["month"], {column: rows[column] for column in columns}
        )
