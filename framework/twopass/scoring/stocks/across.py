"""Comparisons between cells of different models, splits or runs, on the stocks all forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from twopass.compute.runner import Runner
from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.run_folder.forecasts import ScoredCells
from twopass.scoring.months import unexplained_returns
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.statistics.grouping import Grouping
from twopass.scoring.statistics.verdicts import BENCHMARK, PAIR_COLUMNS
from twopass.scoring.stocks.comparisons import TOPIC, pair_rows
from twopass.scoring.stocks.losses import SCORE_COLUMNS, Losses

_CACHED_VALUES = 2_000_000

CELL_SCORES = Table(
    name="cell_scores",
    description="A cell's scores on the stocks that all models and splits share in a period.",
    columns={"period": "text", **CELL_COLUMNS, **SCORE_COLUMNS, "latent": "flag"},
)
CELL_COMPARISONS = Table(
    name="cell_comparisons",
    description="The verdict on an ordered pair of cells, across models and splits.",
    columns={
        "period": "text",
        **CELL_COLUMNS,
        "against_model": "text",
        "against_split": "text",
        "against": "text",
        **PAIR_COLUMNS,
    },
)


@dataclass(frozen=True)
class Contender:
    """The name of a cell in a comparison. The unlisted historical mean has only a strategy."""

    run: str
    model: str
    split: str
    strategy: str

    def as_opponent(self) -> dict[str, str]:
        """The columns that name it as the second cell of a pair."""
        return {
            "against_run": self.run,
            "against_model": self.model,
            "against_split": self.split,
            "against": self.strategy,
        }


@dataclass(frozen=True)
class ComparedCells:
    """The cells that one model and split of one run bring to a comparison.

    `assets` holds the positions, in this run, of the assets that all compared runs have.
    """

    run: str
    cells: ScoredCells
    assets: np.ndarray | None = None

    @property
    def first_month(self) -> str:
        return self.cells.stored.months[0]

    @property
    def last_month(self) -> str:
        return self.cells.stored.months[-1]

    def contender(self, strategy: str) -> Contender:
        return Contender(self.run, self.cells.model, self.cells.split, strategy)

    def rows_of(self, months: Sequence[str]) -> slice:
        """The split's rows for these consecutive months."""
        start = self.cells.stored.months.index(months[0])
        return slice(start, start + len(months))

    def realized(self, months: Sequence[str]) -> np.ndarray:
        """The (month, shared asset) returns."""
        return self._shared(self.cells.stored.read("realized", self.rows_of(months)))

    def forecast(self, strategy: str, months: Sequence[str]) -> np.ndarray:
        """One strategy's (month, shared asset) forecasts."""
        return self._shared(self.cells.forecast(strategy, self.rows_of(months)))

    def _shared(self, values: np.ndarray) -> np.ndarray:
        return values if self.assets is None else values[:, self.assets]


Periods = dict[tuple[str, str], list[ComparedCells]]  # by the first and the last month


@dataclass(frozen=True)
class ComparedRows:
    """The scores of each cell, and the tests of each ordered pair, in each period."""

    scores: list[dict[str, Any]]
    tests: list[dict[str, Any]]


class AcrossSections(Scorer):
    """The scores and the verdict across a run's models and splits, in each period they share."""

    tables = (CELL_SCORES, CELL_COMPARISONS)
    topic = TOPIC

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        entries = [ComparedCells("", cells) for cells in measured.figures if not cells.in_sample]
        rows = compare_cells(shared_periods(entries), measured.runner)
        return {
            CELL_SCORES.name: CELL_SCORES.from_rows(rows.scores),
            CELL_COMPARISONS.name: CELL_COMPARISONS.from_rows(rows.tests),
        }


def shared_periods(entries: Sequence[ComparedCells]) -> Periods:
    """Each period that two entries have in common, with all the entries that cover it."""
    spans = {
        (max(a.first_month, b.first_month), min(a.last_month, b.last_month))
        for a, b in combinations(entries, 2)
    }
    return {
        (first, last): [e for e in entries if e.first_month <= first and last <= e.last_month]
        for first, last in sorted(spans)
        if first <= last
    }


def compare_cells(periods: Periods, runner: Runner) -> ComparedRows:
    """Score and test the cells of each period."""
    rows = ComparedRows([], [])
    for (first, last), entries in periods.items():
        period = {"period": f"{first} to {last}"}
        losses, latent = _losses(entries, first, last, runner)
        cells = {e.contender(name): e.cells for e in entries for name in e.cells.strategies}
        benchmarks = (c for c in cells if c.strategy == cells[c].loadings_benchmark)
        for contender, own in losses.items():
            is_latent = cells[contender].stored.is_latent(contender.strategy)
            rows.scores.append({**period, **vars(contender), **own.scores(), "latent": is_latent})
        for test in pair_rows(
            losses,
            unlisted_mean=Contender("", "", "", BENCHMARK),
            loadings_benchmark=next(benchmarks, None),
            latent=latent,
        ):
            names = vars(test["strategy"]) | test["against"].as_opponent()
            rows.tests.append(period | test | names)
    return rows


def _losses(
    entries: Sequence[ComparedCells], first: str, last: str, runner: Runner
) -> tuple[dict[Contender, Losses], dict[Contender, np.ndarray]]:
    """Each cell's losses on the stock-months of all, and its numbers of latent factors."""
    lead = entries[0].cells
    months = lead.stored.months
    rows = range(months.index(first), months.index(last) + 1)
    batches = lead.stored.batches(rows)
    with runner.stage("Comparing", len(batches)):
        handles = [runner.submit(_moments, entries, months[batch], work=1) for batch in batches]
        parts = [runner.result(handle) for handle in handles]
    losses = {}
    latent = {}
    for contender, moments in parts[0].items():
        joined = {name: np.concatenate([p[contender][name] for p in parts]) for name in moments}
        losses[contender] = Losses.of(joined, lead.historical_mean[rows.start : rows.stop])
        latent[contender] = joined["n_latent"]
    return losses, latent


def _moments(entries: Sequence[ComparedCells], months: Sequence[str]) -> dict[Contender, Monthly]:
    """Each cell's (month,) moments, on the stock-months that every cell forecasts."""
    realized = entries[0].realized(months)
    cells = [(i, name) for i, entry in enumerate(entries) for name in entry.cells.strategies]

    @lru_cache(maxsize=max(1, _CACHED_VALUES // realized.size))
    def read(index: int, strategy: str) -> np.ndarray:
        return entries[index].forecast(strategy, months)

    scored = ~np.isnan(realized)
    for cell in cells:
        scored &= ~np.isnan(read(*cell))
    month, asset = np.nonzero(scored)
    returns = realized[scored]
    all_stocks = Grouping(month, 0, (len(months), 1), returns)
    found: dict[Contender, Monthly] = {}
    for index, strategy in cells:
        entry = entries[index]
        at = month, asset if entry.assets is None else entry.assets[asset]
        left = unexplained_returns(entry.cells, strategy, entry.rows_of(months), at, returns)
        moments = all_stocks.moments(returns - read(index, strategy)[scored], left.returns)
        monthly = {name: own[:, 0] for name, own in moments.items()}
        found[entry.contender(strategy)] = monthly | {"n_latent": left.n_latent}
    return found
