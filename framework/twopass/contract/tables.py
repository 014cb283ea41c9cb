"""How a table of a run is declared, by twopass, a strategy or a score."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.data import Window
from twopass.errors import StrategyError

CELL_COLUMNS = {"model": "text", "split": "text", "strategy": "text"}
_TYPES = {"text": "text", "count": "int64", "flag": "bool"}


@dataclass(frozen=True, kw_only=True)
class Table:
    """The declaration of one of a run's tables.

    Attributes:
        name: Lower-case letters, digits and underscores. The file is `<name>.csv`.
        description: One sentence on what a row holds.
        columns: Each column's unit. "text", "count" (a whole number) and "flag" (true or false)
            also fix its type. Any other unit means a real number: "return" is a decimal return a
            month, "ratio" is a pure number, and "percent" runs from 0 to 100.
        in_every_run: Marks a table whose columns release 1.0 fixed. Leave it false.
    """

    name: str
    description: str
    columns: Mapping[str, str]
    in_every_run: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not re.fullmatch(r"[a-z][a-z0-9_]{0,59}", self.name):
            raise StrategyError(
                f"A table's name is also its file's, so {self.name!r} will not do. Use lower-case "
                "letters, digits and underscores."
            )
        if not isinstance(self.columns, Mapping) or not all(
            isinstance(text, str) for pair in self.columns.items() for text in pair
        ):
            raise StrategyError(
                f"The columns of the table {self.name!r} must map names to units, as in "
                '{"factor": "text", "premium": "return"}.'
            )

    @property
    def types(self) -> dict[str, str]:
        """Each column's type: "text", "int64", "bool" or "float64"."""
        return {name: _TYPES.get(unit, "float64") for name, unit in self.columns.items()}

    def empty(self) -> pd.DataFrame:
        """The table without rows, with the declared types."""
        kinds = {name: object if kind == "text" else kind for name, kind in self.types.items()}
        return pd.DataFrame(columns=list(self.columns)).astype(kinds)

    def from_rows(self, rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
        """The table whose rows are these dicts. Each needs a value for every column."""
        values = [[row[name] for name in self.columns] for row in rows]
        return pd.DataFrame(values, columns=list(self.columns)) if values else self.empty()

    def from_parts(self, parts: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
        """The table that stacks these parts. A part has an array or one value for each column."""
        pieces: dict[str, list[np.ndarray]] = {name: [] for name in self.columns}
        for part in parts:
            n_rows = max(len(value) for value in part.values() if not np.isscalar(value))
            for name, kind in self.types.items():
                values = np.asarray(part[name], dtype=object if kind == "text" else kind)
                pieces[name].append(np.broadcast_to(values, n_rows))
        if not any(pieces.values()):
            return self.empty()
        return pd.DataFrame({name: np.concatenate(arrays) for name, arrays in pieces.items()})


@dataclass(frozen=True, kw_only=True)
class FitView:
    """One finished fit, as a `FitTable` sees it.

    Attributes:
        window: The training months, with their factors and instruments.
        shared: The fit's shared arrays. For a pooled strategy, the arrays that `fit` returned.
        assets: (n,), the labels of all the panel's assets.
        status: (n,), each asset's `Status`.
        test_time: (S,), the months that this fit forecasts. There are none after `twopass.fit`.
        test_instruments: (S, p), the instruments of those months.
        refits: The shared arrays of each refit of the split so far. This fit's come last.

    Examples:
        >>> def rows(fit):
        ...     return {"asset": fit.assets, "mean": fit.fitted["mean"]}
    """

    window: Window
    shared: Mapping[str, np.ndarray]
    assets: np.ndarray
    status: np.ndarray
    test_time: np.ndarray
    test_instruments: np.ndarray
    refits: Sequence[Mapping[str, np.ndarray]]
    _read_fitted: Callable[[], Mapping[str, np.ndarray]] = field(repr=False)

    @cached_property
    def fitted(self) -> Mapping[str, np.ndarray]:
        """The arrays with a row for each of `assets`. They are read on first use."""
        return self._read_fitted()


@dataclass(frozen=True, kw_only=True)
class FitTable(Table):
    """A table that a strategy offers of its fit. It reaches `Fit.tables`, the run and the report.

    In a run, the columns `model`, `split`, `strategy` and `train_end` are put before yours, and
    the rows of all strategies that offer a table of the same name are stacked.

    Attributes:
        name: Lower-case letters, digits and underscores. The file is `<name>.csv`.
        description: One sentence on what a row holds.
        columns: Each column's unit. "text", "count" (a whole number) and "flag" (true or false)
            also fix its type. Any other unit means a real number: "return" is a decimal return a
            month, "ratio" is a pure number, and "percent" runs from 0 to 100.
        rows: A function from a `FitView` to a `DataFrame` or a dict with those columns, or to a
            list of rows.
        every_refit: Give rows for each refit of a split, and not only for the last.

    Examples:
        >>> slopes = FitTable(
        ...     name="slopes",
        ...     description="The slope of returns on each characteristic.",
        ...     columns={"characteristic": "text", "slope": "return"},
        ...     rows=lambda fit: zip(fit.window.characteristic_names, fit.shared["slopes"]),
        ... )
    """

    rows: Callable[[FitView], Any]
    every_refit: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if taken := sorted({*CELL_COLUMNS, "train_end", "in_sample"} & set(self.columns)):
            raise StrategyError(
                f"The table {self.name!r} cannot have a column {taken[0]!r}: twopass adds it."
            )

    def _in_run(self) -> Table:
        """The declaration with the columns that a run puts first."""
        columns = {**CELL_COLUMNS, "train_end": "text", **self.columns}
        if self.in_every_run and "time" in columns:  # release 1.0 fixed its columns
            del columns["train_end"]
        return Table(
            name=self.name,
            description=self.description,
            columns=columns,
            in_every_run=self.in_every_run,
        )

    def _checked_rows(self, fit: FitView) -> pd.DataFrame:
        """The fit's rows, checked against the declaration."""
        rows = self.rows(fit)
        if isinstance(rows, Mapping | pd.DataFrame):
            frame = pd.DataFrame(rows).reset_index(drop=True)
        else:
            frame = pd.DataFrame(list(rows), columns=list(self.columns))
        if set(frame.columns) != set(self.columns):
            raise StrategyError(
                f"it declares the columns {list(self.columns)}, but gives {list(frame.columns)}."
            )
        typed = {name: _typed(frame[name], kind) for name, kind in self.types.items()}
        return pd.DataFrame(typed) if len(frame) else self.empty()


def _typed(column: pd.Series, kind: str) -> pd.Series:
    if kind == "text":
        return column.map(lambda value: "" if pd.isna(value) else str(value))
    typed = column.astype(kind)
    if kind != "float64" and not (typed == column).all():
        raise StrategyError(f"the column {column.name!r} holds values that are not {kind}.")
    return typed
