"""Tables of a campaign's fits: those that twopass writes of each, and those that they offer."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from twopass.contract.status import STATUS_NAMES, Status, is_kept
from twopass.contract.tables import CELL_COLUMNS, FitView, Table
from twopass.engine.driver import Driver
from twopass.engine.forecasting.writer import CellSums
from twopass.engine.planning.jobs import CellName, Choice, Job
from twopass.engine.planning.plan import Cell
from twopass.engine.planning.splits import Refit
from twopass.engine.sample import Sample
from twopass.errors import StrategyError
from twopass.panel.schema import labels_of
from twopass.plugins.calls import STRATEGY_FAULTS, call
from twopass.run_folder.fit_store import Fits, Record
from twopass.two_pass.tables import SHARES

STATUS_COLUMNS = [f"n_{name}" for name in STATUS_NAMES[1:]]
SELECTION = Table(
    name="selection",
    description="One fit: how many assets it kept, why it left out the rest, and what it selected.",
    columns={
        **CELL_COLUMNS, "train_start": "text", "train_end": "text", "n_fitted": "count",
        "n_kept": "count", **SHARES, **dict.fromkeys(STATUS_COLUMNS, "count"),
        "n_test_months": "count", "n_months_outside_range": "count", "nu_unidentified": "ratio",
        "shrinkage": "ratio", "seconds": "seconds", "iterations": "count", "converged": "flag",
    },
    in_every_run=True,
)  # fmt: skip
CHOICES = Table(
    name="choices",
    description="One candidate of a tuned strategy at one refit, with its validation loss.",
    columns={
        **CELL_COLUMNS, "train_end": "text", "candidate": "text", "loss": "squared return",
        "winner": "flag", "note": "text",
    },
)  # fmt: skip
WILD_FORECASTS = Table(
    name="wild_forecasts",
    description="One of a strategy's largest forecasts beyond 10% a month, with its largest term.",
    columns={
        **CELL_COLUMNS, "time": "text", "asset": "text", "forecast": "return", "term": "text",
        "term_value": "return", "n_wild": "count", "n_forecasts": "count",
    },
)  # fmt: skip
FAILURES = Table(
    name="failures",
    description="A cell that failed, with the reason and the file that holds the traceback.",
    columns={**CELL_COLUMNS, "message": "text", "traceback": "text"},
    in_every_run=True,
)
TABLES = (SELECTION, CHOICES, WILD_FORECASTS, FAILURES)


@dataclass
class CellTables:
    """One cell's rows of each table, without the columns that name the cell."""

    frames: dict[str, list[pd.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    problems: list[str] = field(default_factory=list)

    def notes(self) -> list[str]:
        """What the fits tell the user, through the column `note` of a table `fit_notes`."""
        return [
            note for frame in self.frames.get("fit_notes", ()) for note in frame.get("note", ())
        ]


def tabulate(driver: Driver, cells: Sequence[Cell]) -> dict[CellName, CellTables]:
    """The tables of cells that did not fail."""
    panel, runner, handles = driver.panel, driver.runner_beside_fits, []
    with runner.stage("Tabulating", 0):
        common = runner.share(panel.common.assign_coords(asset=panel.panel["asset"]))
        for cell in cells:
            settled = zip(map(driver.settled, cell.forecasters), cell.refits, strict=True)
            fitted = [
                (job, driver.record_key(job) if refit is cell.refits[-1] else job.key, refit)
                for job, refit in settled
                if isinstance(job, Job) and job.plugin.digest not in driver.plan.outside
            ]
            handles.append(runner.submit(_offered, fitted, driver.fits, common, panel.slices))
        tables = {cell.name: runner.result(h) for cell, h in zip(cells, handles, strict=True)}
    for cell in cells:
        if rows := list(_choices(driver, cell)):
            columns = [name for name in CHOICES.columns if name not in CELL_COLUMNS]
            tables[cell.name].frames[CHOICES.name] = [pd.DataFrame(rows, columns=columns)]
        last = driver.settled(cell.forecasters[-1])
        if isinstance(last, Job) and (failure := driver.failed_diagnosis(last)):
            tables[cell.name].problems.append(f"Its diagnostics failed. {failure.message}")
    return tables


def stack(table: Table, by_cell: Mapping[CellName, CellTables]) -> pd.DataFrame:
    """All cells' rows of one table."""
    frames = [
        pd.concat(own, ignore_index=True).assign(**dict(zip(CELL_COLUMNS, cell, strict=True)))
        for cell, tables in by_cell.items()
        if (own := [frame for frame in tables.frames.get(table.name, ()) if len(frame)])
    ]
    if not frames:
        return table._frame()
    whole = pd.concat(frames, ignore_index=True).reindex(columns=list(table.columns))
    return whole.fillna({name: "" for name, kind in table.types.items() if kind == "text"})


def wild_forecasts(sums: Mapping[CellName, CellSums]) -> pd.DataFrame:
    return WILD_FORECASTS._frame(
        [(*cell, *row, s.n_wild, s.n_forecasts) for cell, s in sums.items() for row in s.wildest]
    )


def _choices(driver: Driver, cell: Cell) -> Iterator[tuple[Any, ...]]:
    for choice, refit in zip(cell.forecasters, cell.refits, strict=True):
        if isinstance(choice, Choice):
            decision, end = driver.decisions[choice.key], str(driver.plan.months[refit.train[-1]])
            for name in choice.trials:
                loss, note = decision.losses.get(name, np.nan), decision.problems.get(name, "")
                yield end, name, loss, name == decision.winner, note


def _offered(
    fitted: Sequence[tuple[Job, str, Refit]], fits: Fits, common: xr.Dataset, slices: list[slice]
) -> CellTables:
    tables, history, selection = CellTables(), [], []
    if not fitted:
        return tables
    sample = Sample(common, fitted[0][0].variables)
    assets = np.array(labels_of(common, "asset"), dtype=object)
    for job, record_key, refit in fitted:
        record, end = fits.read_record(record_key), str(sample.time[refit.train[-1]])
        history.append(record.shared)
        is_last = len(history) == len(fitted)
        view = FitView(
            window=sample.window(refit.train),
            shared=record.shared,
            assets=assets,
            status=record.status,
            test_time=sample.time[refit.test],
            test_instruments=sample.instruments[refit.test],
            refits=tuple(history),
            _read_fitted=partial(fits.read_all, job.key, job.assets_key, record, slices)
            if job.is_per_asset
            else dict,
        )
        selection.append(_selection_row(record, sample, refit))
        with job.plugin.running() as strategy:
            for table in strategy.offered_tables():
                if not (table.every_refit or table.name == SELECTION.name or is_last):
                    continue
                try:
                    frame = call(strategy, f"offered_tables: {table.name}", table._of, view)
                    if table.name == SELECTION.name and len(frame) > 1:
                        raise StrategyError("The table selection has one row for each fit.")
                except STRATEGY_FAULTS as error:
                    tables.problems.append(f"Its table {table.name} is left out. {error}")
                    continue
                if table.name == SELECTION.name:
                    selection[-1] |= next(iter(frame.to_dict("records")), {})
                else:
                    tables.frames[table.name].append(frame.assign(train_end=end))
    tables.frames[SELECTION.name] = [pd.DataFrame(selection)]
    return CellTables(dict(tables.frames), list(dict.fromkeys(tables.problems)))


def _selection_row(record: Record, sample: Sample, refit: Refit) -> dict[str, Any]:
    status = record.status[record.months > 0]
    counts = np.bincount(status, minlength=len(STATUS_NAMES))
    train, test = sample.instruments[refit.train], sample.instruments[refit.test]
    outside = (test < train.min(axis=0)) | (test > train.max(axis=0))
    return {
        "train_start": str(sample.time[refit.train[0]]),
        "train_end": str(sample.time[refit.train[-1]]),
        "n_fitted": int((status != Status.TOO_SHORT).sum()),
        "n_kept": int(is_kept(status).sum()),
        **dict(zip(STATUS_COLUMNS, counts[1:].tolist(), strict=True)),
        "n_test_months": len(refit.test),
        "n_months_outside_range": int(outside.any(axis=1).sum()),
        "seconds": record.seconds,
        "iterations": record.iterations,
        "converged": record.converged,
    }
