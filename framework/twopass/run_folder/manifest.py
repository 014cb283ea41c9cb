"""What `manifest.json` records of a run.

A field with a default is one that some release did not write. `earlier_releases.py` fills in those
that can be known all the same.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
import pydantic
from pydantic import Field

from twopass.contract.data import Variables
from twopass.contract.outputs import FORECAST, Output
from twopass.errors import SettingsError, suggest

RUN_FORMAT = 1
PAPERS_HORIZON = 12

CellName = tuple[str, str, str]  # model, split, strategy
Months = tuple[str, str]  # the first and the last, as "YYYY-MM"


class _Record(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="allow", defer_build=True)


class DataRecord(_Record):
    """The panel that a run was made on. `store` is empty for one that was passed in memory."""

    fingerprint: str
    months: Months
    n_assets: int
    chunk_size: int
    simulated: bool
    title: str
    caveat: str
    country: str
    store: str = ""

    @property
    def is_real_us(self) -> bool:
        """Whether the dates of US recessions apply to it."""
        return self.country == "US" and not self.simulated


class LostRecord(_Record):
    """The eligible stock-months with a return that one model lost to missing characteristics.

    Attributes:
        n_kept: The number of those that it has not lost.
        by_characteristic: How many of the lost lack each characteristic that some lack.
    """

    n_lost: int
    n_kept: int
    by_characteristic: Mapping[str, int]


class SplitRecord(_Record):
    """A split's settings, with its test months and each refit's training months spelt out."""

    train: Months | None
    test: Months
    refit_every: int | None
    window: int | None
    gap: int
    in_sample: bool
    refits: Sequence[Months]

    def in_words(self) -> str:
        """Its months and refits, as a sentence without its full stop."""
        trained = "trained on {} to {}".format(*self.refits[0])
        if len(self.refits) > 1:
            kind = "an expanding window"
            if self.window:
                kind = f"a rolling window of {self.window} months"
            trained = f"{len(self.refits)} fits on {kind}, the first {trained}"
        tested = "Scored in sample on" if self.in_sample else "Tested on"
        return f"{tested} {self.test[0]} to {self.test[1]}; {trained}"


class StrategyRecord(_Record):
    """A strategy's class and options, and what it declared of itself.

    Attributes:
        code: The start of the digest of its code, options and inputs.
        output: What its numbers in the stored array `forecast` are.
        tables: The names of the tables that it offers.
        two_pass: Whether it is a `TwoPass`. Release 1.0 did not say, and its fits' arrays tell.
        candidates: Those of a tuning strategy, by their `code`.
        nests: The run's strategies that are restricted forms of it.
        default_name: The name that it would have if the user had given none.
    """

    class_name: str = Field(alias="class")
    kind: str
    options: Mapping[str, Any]
    dimensions: Mapping[str, Sequence[str]]
    code: str
    combines: Sequence[str]
    output: Output = FORECAST
    tables: Sequence[str] = ()
    two_pass: bool = True
    candidates: Mapping[str, "StrategyRecord"] = {}
    benchmark_for: str | None = None
    nests: Sequence[str] = ()
    advice_on_wild_forecasts: str = ""
    default_name: str = ""

    @property
    def is_outside(self) -> bool:
        """Whether its forecasts were made without twopass."""
        return self.kind == "outside"


@dataclass(frozen=True)
class FitKeys:
    """The keys under which one fit is stored.

    Attributes:
        fit: That of its shared arrays, and of the arrays that its rounds changed.
        first_pass: That of its arrays by asset, which other fits may share.
        record: That of its fullest shared arrays, with the diagnostics where those were run.
    """

    fit: str
    first_pass: str
    record: str

    def __str__(self) -> str:
        return f"{self.fit} {self.first_pass} {self.record}"


class CellRecord(_Record):
    """One strategy under one model on one split.

    Attributes:
        key: It changes with anything that the cell's forecasts depend on.
        fits: Each refit's `FitKeys` as text, or "" where it has no fit.
        chosen: For a tuning strategy, the `code` of the candidate that won each refit.
    """

    name: CellName
    key: str
    failed: bool
    fits: Sequence[str]
    chosen: Sequence[str] = ()

    def keys_of(self, refit: int) -> FitKeys | None:
        """Where that refit is stored; None if it has no fit."""
        return FitKeys(*self.fits[refit].split()) if self.fits and self.fits[refit] else None


class ScoreRecord(_Record):
    """A score of the user's own.

    Attributes:
        code: The start of the digest of its code, options and inputs.
        columns: The unit of each number that it measures.
        better: Which way the first column is better, if the score asked for tests.
        failures: A sentence for each way in which it failed.
    """

    class_name: str = Field(alias="class")
    options: Mapping[str, Any]
    code: str
    description: str
    columns: Mapping[str, str]
    better: Literal["higher", "lower"] | None
    tables: Sequence[str]
    failures: Sequence[str] = ()


class TableRecord(_Record):
    """One CSV file: its checksum, the types and units of its columns, and what a row holds."""

    sha256: str
    columns: Mapping[str, str]
    units: Mapping[str, str] = {}
    description: str = ""


class Manifest(_Record):
    """The settings, contents and provenance of a run folder.

    Attributes:
        finished: When its results were written. It tells them from any later ones.
        versions: Those of twopass and its libraries, when the forecasts were made.
        seconds: The time of each stage.
        work: The numbers of fits, of reused fits and of threads.
        scoring: The options of `Scoring`, but for the user's own `scores`.
        lost: What each model lost to missing characteristics.
        sweeps: The strategies that each sweep was spelt out into.
        notes: Sentences from the fits, which join the run's limits.
        warnings: Sentences from the fits and the panel, which stand beside the verdict.
        forecast_bytes: The size of the stored forecasts, which shows a lost chunk.
    """

    format: int
    finished: str
    versions: Mapping[str, str]
    seconds: Mapping[str, float]
    work: Mapping[str, int]
    data: DataRecord
    models: Mapping[str, Variables]
    splits: Mapping[str, SplitRecord]
    strategies: Mapping[str, StrategyRecord]
    cells: Sequence[CellRecord]
    scoring: Mapping[str, Any]
    scores: Mapping[str, ScoreRecord] = {}
    lost: Mapping[str, LostRecord] = {}
    sweeps: Mapping[str, Sequence[str]] = {}
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Mapping[str, TableRecord] = {}
    forecast_bytes: int = 0

    def as_json(self) -> dict[str, Any]:
        """The content of `manifest.json`."""
        return self.model_dump(mode="json", by_alias=True, exclude_unset=True)

    @property
    def is_from_release_1_0(self) -> bool:
        """Whether release 1.0 made the forecasts. It stored no loadings and no categories."""
        return self.versions["twopass"].startswith("1.0.")

    @property
    def headline_horizon(self) -> int:
        """The horizon at which the portfolio's scores are ranked: the paper's, if it was scored."""
        horizons = self.scoring["horizons"]
        return PAPERS_HORIZON if PAPERS_HORIZON in horizons else int(max(horizons))

    @property
    def in_sample_splits(self) -> list[str]:
        """The names of the splits that are scored on their own training months."""
        return [name for name, split in self.splits.items() if split.in_sample]

    @property
    def all_failed(self) -> bool:
        """Whether no cell of the run has forecasts."""
        return all(cell.failed for cell in self.cells)

    @property
    def has_forecasts(self) -> bool:
        """Whether some cell that did not fail gives forecasts, and not a signal or weights."""
        finished = (cell.name[2] for cell in self.cells if not cell.failed)
        return any(self.strategies[name].output == FORECAST for name in finished)

    @property
    def score_failures(self) -> list[str]:
        """A sentence on each of the user's scores that failed."""
        return [sentence for score in self.scores.values() for sentence in score.failures]

    def with_in_sample(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A table's rows with the column `in_sample`, which every table of a run has."""
        return rows.assign(in_sample=rows["split"].isin(self.in_sample_splits).to_numpy(dtype=bool))

    def title_of(self, model: str, split: str) -> str:
        """What the summary and the report call one model and split."""
        name = split if len(self.models) == 1 else f"{model}, {split}"
        return f"{name} (in sample)" if self.splits[split].in_sample else name

    def outputs(self, model: str, split: str) -> dict[str, Output]:
        """The output of each strategy that did not fail under one model on one split."""
        finished = {cell.name for cell in self.cells if not cell.failed}
        return {
            name: record.output
            for name, record in self.strategies.items()
            if (model, split, name) in finished
        }

    def cell(self, name: CellName) -> CellRecord:
        """The record of the cell with that model, split and strategy."""
        return next(cell for cell in self.cells if cell.name == name)


def one_of(kind: str, known: Mapping[str, object], name: str | None) -> str:
    """The name of one of a run's models, splits or strategies. None means its only one."""
    if name is None and len(known) == 1:
        return next(iter(known))
    if name is None:
        raise SettingsError(f"The run has several {kind}. {suggest('', known)}")
    if name not in known:
        raise SettingsError(f"The run has no {name!r} among its {kind}. {suggest(name, known)}")
    return name
