"""The rows of a run's tables that belong to one model and one split."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from twopass.contract.outputs import Output
from twopass.errors import SettingsError, suggest
from twopass.run_folder.manifest import Manifest

Tables = Mapping[str, pd.DataFrame]


@dataclass(frozen=True, eq=False)
class Section:
    """One model and split of a finished run, as the summary and the report show it."""

    manifest: Manifest
    tables: Tables
    model: str
    split: str
    _own_rows: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False)

    @property
    def title(self) -> str:
        return self.manifest.title_of(self.model, self.split)

    @property
    def in_sample(self) -> bool:
        return self.manifest.splits[self.split].in_sample

    def rows(self, table: str, /, **equal: object) -> pd.DataFrame:
        """This model's and split's rows of a table, with the values `equal` in those columns."""
        if table not in self._own_rows:
            self._own_rows[table] = where(self.tables[table], model=self.model, split=self.split)
        return where(self._own_rows[table], **equal)

    def strategies(self, table: str = "portfolio") -> list[str]:
        """The strategies that have rows in the table, in the campaign's order."""
        present = set(self.rows(table)["strategy"].unique())
        return [name for name in self.manifest.strategies if name in present]

    def giving(self, output: Output) -> list[str]:
        """The strategies that give this output and did not fail, in the campaign's order."""
        outputs = self.manifest.outputs(self.model, self.split)
        return [name for name in outputs if outputs[name] == output]

    def require(self, table: str, column: str, value: str) -> None:
        """Raise `SettingsError` unless some row of the table has that value in the column."""
        if value not in (known := list(self.rows(table)[column].unique())):
            raise SettingsError(
                f"The table {table} has no {column} {value!r} here. {suggest(value, known)}"
            )


def all_sections(manifest: Manifest, tables: Tables) -> list[Section]:
    """A section for each model and split, in the campaign's order."""
    return [
        Section(manifest, tables, model, split)
        for model in manifest.models
        for split in manifest.splits
    ]


def where(rows: pd.DataFrame, /, **equal: object) -> pd.DataFrame:
    """The rows that have these values in these columns."""
    masks = [(rows[column] == value).to_numpy(dtype=bool) for column, value in equal.items()]
    kept = np.all(masks, axis=0)
    return rows if kept.all() else rows[kept]
