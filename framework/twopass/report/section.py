"""The part of a run that belongs to one model and one split."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from twopass.errors import SettingsError, suggest
from twopass.results.run import Run
from twopass.scoring.portfolio.metrics import prediction_errors
from twopass.scoring.stocks.groups import is_real_us
from twopass.summary import headline
from twopass.summary.verdict import section_title


@dataclass(frozen=True)
class Section:
    run: Run
    model: str
    split: str
    _own: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, run: Run, model: str | None, split: str | None) -> "Section":
        return cls(run, run._one("models", model), run._one("splits", split))

    @property
    def title(self) -> str:
        return section_title(self.model, self.split, self.run.manifest)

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
        return is_real_us(self.run.manifest["data"])

    def rows(self, table: str, /, **equal: object) -> pd.DataFrame:
        """This model's and split's rows of a table, with the values `equal` in those columns."""
        if table not in self._own:
            self._own[table] = _where(self.run.tables[table], model=self.model, split=self.split)
        return _where(self._own[table], **equal)

    def strategies(self, table: str = "portfolio") -> list[str]:
        """Those that have rows in the table, in the campaign's order."""
        present = set(self.rows(table)["strategy"].unique())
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


def _where(rows: pd.DataFrame, /, **equal: object) -> pd.DataFrame:
    masks = [(rows[column] == value).to_numpy(dtype=bool) for column, value in equal.items()]
    return rows if (kept := np.all(masks, axis=0)).all() else rows[kept]
