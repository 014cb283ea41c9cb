"""The steps of a per-asset fit, apart from where they run.

A fit is a series of passes over the blocks. In a pass, a block gets its first pass or the update
that is due, and then gives its sums for the next round. Between passes, `advance` finishes that
round and decides what comes next.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from twopass.contract.data import Block
from twopass.contract.status import Status, describe_status, is_kept
from twopass.contract.strategies import Arrays, Repeat, Round
from twopass.engine.planning.jobs import Job
from twopass.engine.sample import Sample, rows_of
from twopass.errors import FitError, StrategyError
from twopass.plugins.calls import call, call_finish, call_fit, call_for_arrays
from twopass.run_folder.fit_store import (
    Fits,
    Layout,
    Record,
    blank_rows,
    check_same_layout,
    layout_of,
    updates_key,
)


class Position(NamedTuple):
    """Where a round stands: at which step of the strategy's list, and where inside a `Repeat`."""

    step: int = 0
    inner: int = 0


@dataclass(frozen=True)
class FitState:
    """How far a fit has come.

    Attributes:
        next: The round whose sums the coming pass gathers.
        update_due: The round whose `update` the coming pass runs first, if any.
        iteration: The number of the current `Repeat`'s iteration.
        before: The shared arrays when that iteration began.
    """

    record: Record
    next: Position = field(default_factory=Position)
    update_due: Position | None = None
    iteration: int = 1
    before: Arrays | None = None
    has_first_pass: bool = False
    has_updates: bool = False
    is_finished: bool = False


@dataclass(frozen=True)
class PassReport:
    """What some blocks report of one pass.

    Attributes:
        totals: The coming round's sums, added up over these blocks.
        status, months: From the first pass, each block's `Status` and observed months by asset.
        blocks: From the first pass, the blocks that have arrays.
        updated: The blocks whose changed arrays were stored.
        layout: That of the arrays by asset that the pass made, which all blocks must share.
    """

    totals: Arrays | None = None
    status: list[np.ndarray] = field(default_factory=list)
    months: list[np.ndarray] = field(default_factory=list)
    blocks: list[int] = field(default_factory=list)
    updated: list[int] = field(default_factory=list)
    layout: Layout | None = None
    seconds: float = 0.0


class Rounds:
    """A strategy's rounds, by position."""

    def __init__(self, job: Job, strategy: Any) -> None:
        method = strategy.diagnostic_rounds if job.diagnoses else strategy.rounds
        self._method = "diagnostic_rounds" if job.diagnoses else "rounds"
        self.steps = call(strategy, self._method, lambda: list(method()))
        if not all(isinstance(step, Round | Repeat) for step in self.steps):
            raise StrategyError(
                f"{job.plugin.label}.{self._method} must return twopass.Round or twopass.Repeat "
                "objects."
            )

    def at(self, position: Position) -> Round | None:
        """The round at a position; None past the last."""
        if position.step == len(self.steps):
            return None
        step = self.steps[position.step]
        return step.rounds[position.inner] if isinstance(step, Repeat) else step

    def name(self, position: Position, function: str) -> str:
        """What messages call one of a round's functions, such as `rounds()[1].sums`."""
        place = f"{self._method}()[{position.step}]"
        if isinstance(self.steps[position.step], Repeat) and function != "until":
            place += f".rounds[{position.inner}]"
        return f"{place}.{function}"


def begin(job: Job, common: Sample, fits: Fits) -> FitState:
    """The state before the first pass. A diagnosis starts from its finished fit."""
    if job.diagnoses:
        return FitState(replace(fits.read_record(job.diagnoses), seconds=0.0), has_first_pass=True)
    started = time.perf_counter()
    with job.plugin.running() as strategy:
        shared = call_for_arrays(strategy, "prepare", strategy.prepare, common.window(job.train))
    return FitState(Record(shared, np.zeros(0), np.zeros(0), seconds=time.perf_counter() - started))


def pass_over_block(
    job: Job, state: FitState, sample: Sample, fits: Fits, block: int, updates: Arrays
) -> tuple[PassReport, Arrays]:
    """Make one pass. Returns the report, and all the block's arrays that rounds have changed."""
    started = time.perf_counter()
    shared = state.record.shared
    with job.plugin.running() as strategy:
        if state.has_first_pass:
            report = PassReport()
            fitted = _stored_arrays(job, state.record, fits, block)
        else:
            fitted, report = _first_pass(job, strategy, sample, shared, fits, block)
        if fitted is None or not (kept := np.flatnonzero(is_kept(fitted["status"]))).size:
            return replace(report, seconds=time.perf_counter() - started), updates
        rounds = Rounds(job, strategy)
        own = rows_of({**fitted, **updates}, kept)
        data = None
        if state.update_due is not None:
            data = sample.block(job.train, kept)
            changed = _update(strategy, rounds, state.update_due, data, own, shared)
            own |= changed
            updates = {**updates, **_spread(changed, kept, fitted)}
            report = replace(report, layout=layout_of(changed))
        coming = rounds.at(state.next)
        if updates and coming is None and not job.diagnoses:
            fits.write_block(updates_key(job.key), block, updates)
            report = replace(report, updated=[block])
        if coming is not None and coming.sums is not None:
            data = data or sample.block(job.train, kept)
            name = rounds.name(state.next, "sums")
            totals = call_for_arrays(strategy, name, coming.sums, data, own, shared)
            report = replace(report, totals=totals)
    return replace(report, seconds=time.perf_counter() - started), updates


def join_reports(parts: Sequence[PassReport]) -> PassReport:
    """The reports of several blocks as one, with their sums added up."""
    layouts = [part.layout for part in parts if part.layout is not None]
    for layout in layouts:
        check_same_layout(layouts[0], layout)
    sums = [part.totals for part in parts if part.totals is not None]
    return PassReport(
        totals=_added(sums) if sums else None,
        status=[status for part in parts for status in part.status],
        months=[months for part in parts for months in part.months],
        blocks=[block for part in parts for block in part.blocks],
        updated=[block for part in parts for block in part.updated],
        layout=layouts[0] if layouts else None,
        seconds=sum(part.seconds for part in parts),
    )


def advance(job: Job, state: FitState, report: PassReport) -> FitState:
    """Finish the round that the pass served, and any after it that need no pass of their own."""
    started = time.perf_counter()
    record = state.record
    if not state.has_first_pass:
        status = np.concatenate(report.status)
        if not is_kept(status).any():
            raise FitError(f"No asset was kept ({describe_status(status)}).")
        months = np.concatenate(report.months)
        record = replace(record, status=status, months=months, blocks=report.blocks)
    record = replace(record, updated=report.updated or record.updated)
    state = replace(state, record=record, has_first_pass=True, update_due=None)
    # A lone block's sums are added up too, so that totals have one type for any number of blocks.
    totals = None if report.totals is None else _added([report.totals])
    with job.plugin.running() as strategy:
        rounds = Rounds(job, strategy)
        followed_all_rounds = rounds.at(state.next) is None
        while state.update_due is None and (current := rounds.at(state.next)) is not None:
            if current.sums is not None and totals is None:
                break
            state = _finish_round(strategy, rounds, current, state, totals or {})
            totals = None
        has_no_more = rounds.at(state.next) is None and state.update_due is None
    # Changed arrays are stored by a last pass, which follows all rounds.
    must_store = state.has_updates and not followed_all_rounds and not job.diagnoses
    seconds = record.seconds + report.seconds + time.perf_counter() - started
    record = replace(state.record, seconds=seconds)
    return replace(state, record=record, is_finished=has_no_more and not must_store)


def after_first_round(job: Job, strategy: Any, record: Record) -> Record:
    """Run the rounds that follow the first, for a fit whose shared sums stood in for that."""
    rounds = Rounds(job, strategy)
    state = FitState(record, next=Position(min(1, len(rounds.steps))))
    while (current := rounds.at(state.next)) is not None:
        if current.sums is not None or current.update is not None:
            raise StrategyError(
                f"{job.plugin.label} has shared sums, so no round but its first may read assets."
            )
        state = _finish_round(strategy, rounds, current, state, {})
    return state.record


def _added(sums: Sequence[Arrays]) -> dict[str, np.ndarray]:
    """The sums added up by name, as new arrays. Booleans are counted."""
    shapes = [{name: values.shape for name, values in part.items()} for part in sums]
    if any(shape != shapes[0] for shape in shapes):
        raise StrategyError(
            "A round's sums must return the same names and shapes for every block of assets."
        )
    return {name: np.sum([part[name] for part in sums], axis=0) for name in sums[0]}


def _stored_arrays(job: Job, record: Record, fits: Fits, block: int) -> Arrays | None:
    """A block's arrays from the first pass, or for a diagnosis from the finished fit."""
    if block not in record.blocks:
        return None
    if job.diagnoses:
        return fits.read_fitted(job.diagnoses, job.assets_key, record, block)
    return fits.read_block(job.assets_key, block)


def _first_pass(
    job: Job, strategy: Any, sample: Sample, shared: Arrays, fits: Fits, block: int
) -> tuple[Arrays | None, PassReport]:
    """Fit a block, unless it is stored. It has no arrays if all its assets are too short."""
    months = sample.months_observed(job.train).astype(np.int16)
    assets = np.flatnonzero(months >= strategy.min_months)
    if not assets.size:
        status = np.full(len(months), Status.TOO_SHORT, np.int8)
        return None, PassReport(status=[status], months=[months])
    if (fitted := fits.find_block(job.assets_key, block)) is None:
        found = call_fit(strategy, sample.block(job.train, assets), shared)
        fitted = _spread(found, assets, {"status": months})
        fits.write_block(job.assets_key, block, fitted)
    report = PassReport(
        status=[fitted["status"]], months=[months], blocks=[block], layout=layout_of(fitted)
    )
    return fitted, report


def _update(
    strategy: Any, rounds: Rounds, position: Position, data: Block, own: Arrays, shared: Arrays
) -> dict[str, np.ndarray]:
    """Run a round's `update` on the kept assets of a block."""
    name = rounds.name(position, "update")
    due = rounds.at(position)
    assert due is not None and due.update is not None
    changed = call_for_arrays(strategy, name, due.update, data, own, shared, assets=data.assets)
    if "status" in changed:
        label = type(strategy).__name__
        raise StrategyError(f"{label}.{name} cannot change 'status': fit sets it.")
    return changed


def _spread(rows: Arrays, assets: np.ndarray, earlier: Arrays) -> dict[str, np.ndarray]:
    """Rows for all of a block's assets. The others keep their earlier rows, if those still fit."""
    arrays = blank_rows(rows, len(earlier["status"]))
    for name, values in arrays.items():
        replaces = name != "status" and name in earlier
        if replaces and layout_of({name: earlier[name]}) == layout_of({name: values}):
            values[:] = earlier[name]
        values[assets] = rows[name]
    return arrays


def _finish_round(
    strategy: Any, rounds: Rounds, current: Round, state: FitState, totals: Arrays
) -> FitState:
    """Call a round's `finish`, and move on to the round that follows it."""
    position = state.next
    record = state.record
    before = record.shared if position.inner == 0 or state.before is None else state.before
    name = rounds.name(position, "finish")
    shared = call_finish(strategy, name, current.finish, totals, record.shared)
    record = replace(record, shared=shared)
    if current.update is not None:
        state = replace(state, update_due=position, has_updates=True)
    if isinstance(step := rounds.steps[position.step], Repeat):
        if position.inner + 1 < len(step.rounds):
            following = Position(position.step, position.inner + 1)
            return replace(state, record=record, next=following, before=before)
        name = rounds.name(position, "until")
        converged = call(strategy, name, lambda: bool(step.until(before, shared)))
        record = replace(record, iterations=record.iterations + 1)
        if not converged and state.iteration < step.limit:
            again = Position(position.step)
            return replace(state, record=record, next=again, iteration=state.iteration + 1)
        record = replace(record, converged=record.converged and converged)
    return replace(state, record=record, next=Position(position.step + 1), iteration=1, before=None)
