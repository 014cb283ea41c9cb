"""The part of a run that belongs to one model and one split."""

from dataclasses import dataclass

import numpy as np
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
    def in_sample(self) -> bool:
        return bool(self.run.manifest["splits"][self.split]["in_sample"])

    @property
    def names(self) -> str:
        """All the user's text that a figure may show."""
        variables = (n for kind in self.run.manifest["models"][self.model].values() for n in kind)
        return " ".join([self.title, *self.run.manifest["strategies"], *variables])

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

    def horizon_of(self, horizon: int | None) -> int:
        if horizon is not None and (not isinstance(horizon, int | np.integer) or horizon < 1):
            raise SettingsError(f"A horizon is a whole number of months from 1, not {horizon!r}.")
        return self.horizon if horizon is None else horizon

    def errors(self, horizon: int | None, universe: str) -> pd.DataFrame:
        self.require("portfolio", "universe", universe)
        return prediction_errors(
            self.rows("portfolio", universe=universe), self.horizon_of(horizon)
        )
