"""Running the scorers over a folder of finished forecasts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import pandas as pd

from twopass.compute.runner import Runner, WorkerDiedError
from twopass.engine.by_month import RegroupedPanel
from twopass.plugins.calls import STRATEGY_FAULTS, Failure
from twopass.run_folder.finished import FinishedForecasts
from twopass.run_folder.forecasts import ScoredCells
from twopass.run_folder.section import Tables
from twopass.scoring.months import Months, StrategyMonths
from twopass.scoring.scorer import Measured, Monthly, Scorer

_Figures = dict[str, Monthly | Failure]  # by strategy


@dataclass(frozen=True)
class Scored:
    """The scorers' tables, and why a strategy is missing from some of them.

    Attributes:
        failures: The first failure of each strategy that could not be measured.
    """

    tables: dict[str, pd.DataFrame]
    failures: dict[str, Failure]


def run_scorers(
    forecasts: FinishedForecasts,
    scorers: Sequence[Scorer],
    runner: Runner,
    earlier: Tables = MappingProxyType({}),
    panel: RegroupedPanel | None = None,
) -> Scored:
    """Measure every cell with these scorers, which share their tasks, and make their tables.

    They may read the `earlier` tables of other scorers.
    """
    try:
        measured = _measure(forecasts.all_sections, scorers, runner)
    except WorkerDiedError:
        runner.abandon([])
        raise
    scored = Scored({}, {})
    for scorer, by_section in zip(scorers, measured, strict=True):
        figures: dict[ScoredCells, dict[str, Monthly]] = {
            cells: {} for cells, found in by_section.items() if found
        }
        for cells, by_strategy in by_section.items():
            for strategy, found in by_strategy.items():
                if isinstance(found, Failure):
                    scored.failures.setdefault(strategy, found)
                else:
                    figures[cells][strategy] = found
        known = {**earlier, **scored.tables}
        scored.tables.update(scorer.tabulate(Measured(forecasts, figures, known, runner, panel)))
    return scored


def _measure(
    sections: Sequence[ScoredCells], scorers: Sequence[Scorer], runner: Runner
) -> list[dict[ScoredCells, _Figures]]:
    """For each scorer, each section's figures over all its months."""
    with runner.stage("Scoring", sum(len(cells.stored.batches()) for cells in sections)):
        sent = runner.share(_Scorers(scorers))
        handles = {
            cells: [
                runner.submit(_measure_batch, sent, cells, rows, work=1)
                for rows in cells.stored.batches()
            ]
            for cells in sections
        }
        batches = {cells: list(map(runner.result, own)) for cells, own in handles.items()}
    return [
        {cells: _joined([batch[index] for batch in own]) for cells, own in batches.items()}
        for index in range(len(scorers))
    ]


class _Scorers:
    """The scorers as one object, which Dask sends whole and does not look inside."""

    def __init__(self, scorers: Sequence[Scorer]) -> None:
        self.all = scorers


def _measure_batch(scorers: _Scorers, cells: ScoredCells, rows: slice) -> list[_Figures]:
    """Each scorer's figures for some months. One strategy's arrays are in memory at a time."""
    found: list[_Figures] = [{} for _ in scorers.all]
    if cells.strategies:
        _measure_forecasts(scorers, Months(cells, rows), found)
    takers = [pair for pair in zip(scorers.all, found, strict=True) if pair[0].takes_signals]
    for strategy in cells.signals if takers else ():
        months = StrategyMonths(Months(cells, rows, [strategy]), strategy)
        for scorer, figures in takers:
            figures[strategy] = _attempt(scorer, months)
    return found


def _measure_forecasts(scorers: _Scorers, shared: Months, found: list[_Figures]) -> None:
    """Add to each scorer's figures those of the strategies that share the common universe."""
    cells = shared.cells
    extras = [scorer.extra_entrants(cells) for scorer in scorers.all]
    for strategy in dict.fromkeys([*cells.strategies, *(name for own in extras for name in own)]):
        months = StrategyMonths(shared, strategy)
        for scorer, extra, figures in zip(scorers.all, extras, found, strict=True):
            if strategy in cells.strategies or strategy in extra:
                figures[strategy] = _attempt(scorer, months)


def _attempt(scorer: Scorer, months: StrategyMonths) -> Monthly | Failure:
    """The scorer's figures without the month before, or the failure of a user's code in it."""
    try:
        figures = scorer.measure(months)
    except STRATEGY_FAULTS as error:
        return Failure.of(error, f"On the split {months.shared.cells.split!r}")
    return {name: values[months.shared.n_before :] for name, values in figures.items()}


def _joined(batches: Sequence[Mapping[str, Monthly | Failure]]) -> _Figures:
    """Each strategy's figures over all the batches, or its first failure."""
    joined: _Figures = {}
    for strategy in batches[0]:
        parts = [batch[strategy] for batch in batches]
        measured = [part for part in parts if not isinstance(part, Failure)]
        if len(measured) < len(parts):
            joined[strategy] = next(part for part in parts if isinstance(part, Failure))
        else:
            joined[strategy] = {
                name: np.concatenate([part[name] for part in measured]) for name in measured[0]
            }
    return joined
