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
from twopass.engine.forecasting.totals import ForecastTotals
from twopass.engine.planning.jobs import Choice, Job
from twopass.engine.planning.plan import Cell
from twopass.engine.planning.splits import Refit
from twopass.engine.sample import Sample
from twopass.errors import StrategyError
from twopass.panel.schema import labels_of
from twopass.plugins.calls import STRATEGY_FAULTS, call
from twopass.run_folder.fit_store import Fits, Record
from twopass.run_folder.manifest import CellName, FitKeys

STATUS_COLUMNS = [f"n_{name}" for name in STATUS_NAMES[1:]]
SELECTION = Table(
    name="selection",
    description="One fit: how many assets it kept, why it left out the rest, and what it selected.",
    columns={
        **CELL_COLUMNS,
        "train_start": "text",
        "train_end": "text",
        "n_fitted": "count",
        "n_kept": "count",
        **dict.fromkeys(STATUS_COLUMNS, "count"),
        "n_test_months": "count",
        "n_months_outside_range": "count",
        "seconds": "seconds",
        "iterations": "count",
        "converged": "flag",
    },
)
CHOICES = Table(
    name="choices",
    description="One candidate of a tuned strategy at one refit, with its validation loss.",
    columns={
        **CELL_COLUMNS,
        "train_end": "text",
        "candidate": "text",
        "loss": "squared return",
        "winner": "flag",
        "note": "text",
    },
)
WILD_FORECASTS = Table(
    name="wild_forecasts",
    description="One of a strategy's largest forecasts beyond 10% a month, with its largest term.",
    columns={
        **CELL_COLUMNS,
        "time": "text",
        "asset": "text",
        "forecast": "return",
        "term": "text",
        "term_value": "return",
        "n_wild": "count",
        "n_forecasts": "count",
    },
)
FAILURES = Table(
    name="failures",
    description="A cell that failed, with the reason and the file that holds the traceback.",
    columns={**CELL_COLUMNS, "message": "text", "traceback": "text"},
)


@dataclass
class CellTables:
    """One cell's rows of each table, without the columns that name the cell.

    Attributes:
        frames: Each table's rows, in a frame for each refit that gave some.
        problems: A sentence for each table or diagnosis that failed.
        warnings: What its fits warned of, and those of its candidates.
    """

    frames: dict[str, list[pd.DataFrame]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def notes(self) -> list[str]:
        """What the fits tell the user, through the column `note` of a table `fit_notes`."""
        frames = self.frames.get("fit_notes", ())
        return [note for frame in frames for note in frame.get("note", ())]


@dataclass(frozen=True)
class _StoredRefit:
    job: Job
    keys: FitKeys
    refit: Refit


def tabulate(driver: Driver, cells: Sequence[Cell]) -> dict[CellName, CellTables]:
    """The tables of cells that did not fail."""
    panel = driver.panel
    runner = driver.runner_beside_fits
    handles = {}
    of_trials = {}
    with runner.stage("Tabulating", 0):
        common = runner.share(panel.common.assign_coords(asset=panel.panel["asset"]))
        for cell in cells:
            stored = [
                _StoredRefit(job, driver.keys_of(job, diagnosed=refit is cell.refits[-1]), refit)
                for job, refit in zip(driver.fitted_jobs(cell), cell.refits, strict=True)
                if job is not None
            ]
            handles[cell.name] = runner.submit(_offered, stored, driver.fits, common, panel.slices)
            if keys := [job.key for f in cell.forecasters for job in driver.trial_jobs(f)]:
                of_trials[cell.name] = runner.submit(_warnings_of, keys, driver.fits)
        tables = {name: runner.result(handle) for name, handle in handles.items()}
        for name, handle in of_trials.items():
            tables[name].warnings += runner.result(handle)
    for cell in cells:
        if rows := list(_choices(driver, cell)):
            tables[cell.name].frames[CHOICES.name] = [pd.DataFrame(rows)]
        last = driver.fitted_jobs(cell)[-1]
        if last is not None and (failure := driver.failed_diagnosis(last)):
            tables[cell.name].problems.append(f"Its diagnostics failed. {failure.message}")
    return tables


def stack(table: Table, by_cell: Mapping[CellName, CellTables]) -> pd.DataFrame:
    """All cells' rows of one table."""
    frames = []
    for cell, tables in by_cell.items():
        if own := [frame for frame in tables.frames.get(table.name, ()) if len(frame)]:
            frames.append(pd.concat(own, ignore_index=True).assign(**label_of(cell)))
    if not frames:
        return table.empty()
    whole = pd.concat(frames, ignore_index=True).reindex(columns=list(table.columns))
    return whole.fillna({name: "" for name, kind in table.types.items() if kind == "text"})


def wild_forecasts(totals: Mapping[CellName, ForecastTotals]) -> pd.DataFrame:
    """The table `WILD_FORECASTS`."""
    return WILD_FORECASTS.from_rows(
        {**label_of(cell), **vars(wild), "n_wild": own.n_wild, "n_forecasts": own.n_forecasts}
        for cell, own in totals.items()
        for wild in own.wildest
    )


def label_of(cell: CellName) -> dict[str, str]:
    """The columns that name a cell in a table."""
    return dict(zip(CELL_COLUMNS, cell, strict=True))


def _choices(driver: Driver, cell: Cell) -> Iterator[dict[str, Any]]:
    for choice, refit in zip(cell.forecasters, cell.refits, strict=True):
        if isinstance(choice, Choice):
            decision = driver.decisions[choice.key]
            for name in choice.trials:
                yield {
                    "train_end": str(driver.plan.months[refit.train[-1]]),
                    "candidate": name,
                    "loss": decision.losses.get(name, np.nan),
                    "winner": name == decision.winner,
                    "note": decision.problems.get(name, ""),
                }


def _warnings_of(keys: Sequence[str], fits: Fits) -> list[str]:
    return [message for key in keys for message in fits.read_record(key).warnings]


def _offered(
    refits: Sequence[_StoredRefit], fits: Fits, common: xr.Dataset, slices: list[slice]
) -> CellTables:
    """One cell's rows of `selection`, and of each table that its strategy offers."""
    if not refits:
        return CellTables()
    sample = Sample(common, refits[0].job.variables)
    assets = np.array(labels_of(common, "asset"), dtype=object)
    frames = defaultdict(list)
    problems = []
    warned: list[str] = []
    history = []
    selection = []
    for stored in refits:
        record = fits.read_record(stored.keys.record)
        history.append(record.shared)
        warned += record.warnings
        read_fitted = partial(
            fits.read_all, stored.keys.fit, stored.keys.first_pass, record, slices
        )
        view = FitView(
            window=sample.window(stored.refit.train),
            shared=record.shared,
            assets=assets,
            status=record.status,
            test_time=sample.time[stored.refit.test],
            test_instruments=sample.instruments[stored.refit.test],
            refits=tuple(history),
            _read_fitted=read_fitted if stored.job.is_per_asset else dict,
        )
        row = _selection_row(record, sample, stored.refit)
        with stored.job.plugin.running() as strategy:
            for table in strategy.offered_tables():
                joins_selection = table.name == SELECTION.name
                if not (table.every_refit or joins_selection or stored is refits[-1]):
                    continue
                try:
                    where = f"offered_tables: {table.name}"
                    frame = call(strategy, where, table._checked_rows, view)
                    if joins_selection and len(frame) > 1:
                        raise StrategyError("The table selection has one row for each fit.")
                except STRATEGY_FAULTS as error:
                    problems.append(f"Its table {table.name} is left out. {error}")
                    continue
                if joins_selection:
                    row |= next(iter(frame.to_dict("records")), {})
                else:
                    frames[table.name].append(frame.assign(train_end=row["train_end"]))
        selection.append(row)
    frames[SELECTION.name] = [pd.DataFrame(selection)]
    return CellTables(dict(frames), list(dict.fromkeys(problems)), warned)


def _selection_row(record: Record, sample: Sample, refit: Refit) -> dict[str, Any]:
    status = record.status[record.months > 0]
    counts = np.bincount(status, minlength=len(STATUS_NAMES))
    trained = sample.instruments[refit.train]
    tested = sample.instruments[refit.test]
    outside = (tested < trained.min(axis=0)) | (tested > trained.max(axis=0))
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
