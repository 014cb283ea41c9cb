"""The part of a run that belongs to one model and one split."""

from dataclasses import dataclass

import pandas as pd

from twopass.errors import SettingsError, suggest
from twopass.evaluation.metrics import prediction_errors
from twopass.results import headline
from twopass.results.run import Run


@dataclass(frozen=True)
class Section:
    run: Run
    model: str
    split: str

    @classmethod
    def of(cls, run: Run, model: str | None, split: str | None) -> "Section":
        return cls(run, run._one("models", model), run._one("splits", split))

    @property
    def title(self) -> str:
        return headline.section_title(self.model, self.split, self.run.manifest)

    @property
    def horizon(self) -> int:
        return headline.headline_horizon(self.run.manifest)

    @property
    def shows_recessions(self) -> bool:
        data = self.run.manifest["data"]
        return bool(data["country"] == "US" and not data["simulated"])

    def rows(self, table: str, **equal: object) -> pd.DataFrame:
        rows = self.run.tables[table]
        for column, value in {"model": self.model, "split": self.split, **equal}.items():
            rows = rows[rows[column] == value]
        return rows

    def strategies(self, table: str = "portfolio") -> list[str]:
        """Those that have rows in the table, in the campaign's order."""
        present = set(self.rows(table)["strategy"])
        return [name for name in self.run.manifest["strategies"] if name in present]

    def require(self, table: str, column: str, value: str) -> None:
        if value not in (known := list(self.rows(table)[column].unique())):
            raise SettingsError(
                f"The table {table} has no {column} {value!r} here. {suggest(value, known)}"
            )

    def errors(self, horizon: int | None, universe: str) -> pd.DataFrame:
        self.require("portfolio", "universe", universe)
        return prediction_errors(self.rows("portfolio", universe=universe), horizon or self.horizon)
