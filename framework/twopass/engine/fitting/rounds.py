"""The steps of a per-asset fit, apart from where they run.

A fit is a series of passes over the blocks. In a pass, a block gets its first pass or the update
that is due, and then gives its sums for the next round. Between passes, `advance` finishes that
round and decides what comes next.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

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

Position = tuple[int, int]  # in the strategy's list, and inside a Repeat


@dataclass(frozen=True)
class FitState:
    """How far a fit has come."""

    record: Record
    next: Position = (0, 0)
    update_due: Position | None = None
    iteration: int = 1  # of the current Repeat
    before: Arrays | None = None  # the shared arrays when that iteration began
    has_first_pass: bool = False
    has_updates: bool = False
    is_finished: bool = False


@dataclass(frozen=True)
class Sums:
    """What some blocks report of one pass. The first pass also reports on each asset."""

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
        self._method = "diagnostic_rounds" if job.diagnoses else "rounds"
        self.steps = call(strategy, self._method, lambda: list(getattr(strategy, self._method)()))
        if not all(isinstance(step, Round | Repeat) for step in self.steps):
            raise StrategyError(
                f"{job.plugin.label}.{self._method} must return twopass.Round or twopass.Repeat "
                "objects."
            )

    def at(self, position: Position) -> Round | None:
        if position[0] == len(self.steps):
            return None
        step = self.steps[position[0]]
        return step.rounds[position[1]] if isinstance(step, Repeat) else step

    def name(self, position: Position, function: str) -> str:
        inside = isinstance(self.steps[position[0]], Repeat) and function != "until"
        return f"{self._method}()[{position[0]}]{f'.rounds[{position[1]}]' * inside}.{function}"


def begin(job: Job, common: Sample, fits: Fits) -> FitState:
    if job.diagnoses:
        return FitState(replace(fits.read_record(job.diagnoses), seconds=0.0), has_first_pass=True)
    started = time.perf_counter()
    with job.plugin.running() as strategy:
        shared = call_for_arrays(strategy, "prepare", strategy.prepare, common.window(job.train))
    return FitState(Record(shared, np.zeros(0), np.zeros(0), seconds=time.perf_counter() - started))


def pass_over_block(
    job: Job, state: FitState, sample: Sample, fits: Fits, block: int, updates: Arrays
) -> tuple[Sums, Arrays]:
    """The block's sums, and all of its arrays that the rounds have changed so far."""
    started, shared = time.perf_counter(), state.record.shared
    with job.plugin.running() as strategy:
        if not state.has_first_pass:
            fitted, sums = _first_pass(job, strategy, sample, shared, fits, block)
        elif block not in state.record.blocks:
            fitted, sums = None, Sums()
        elif job.diagnoses:
            fitted, sums = (
                fits.read_fitted(job.diagnoses, job.assets_key, state.record, block),
                Sums(),
            )
        else:
            fitted, sums = fits.read_block(job.assets_key, block), Sums()
        if fitted is None or not (kept := np.flatnonzero(is_kept(fitted["status"]))).size:
            return replace(sums, seconds=time.perf_counter() - started), updates
        rounds, data = Rounds(job, strategy), None
        own, coming = rows_of({**fitted, **updates}, kept), rounds.at(state.next)
        if state.update_due is not None:
            data, name = sample.block(job.train, kept), rounds.name(state.update_due, "update")
            update = rounds.at(state.update_due).update  # type: ignore[union-attr]
            changed = call_for_arrays(strategy, name, update, data, own, shared, assets=data.assets)  # type: ignore[arg-type]
            if "status" in changed:
                raise StrategyError(
                    f"{job.plugin.label}.{name} cannot change 'status': fit sets it."
                )
            own, updates = own | changed, {**updates, **_spread(changed, kept, fitted)}
            sums = replace(sums, layout=layout_of(changed))
        if updates and coming is None and not job.diagnoses:
            fits.write_block(updates_key(job.key), block, updates)
            sums = replace(sums, updated=[block])
        if coming is not None and coming.sums is not None:
            arguments = data or sample.block(job.train, kept), own, shared
            name = rounds.name(state.next, "sums")
            sums = replace(sums, totals=call_for_arrays(strategy, name, coming.sums, *arguments))
    return replace(sums, seconds=time.perf_counter() - started), updates


def add_sums(parts: Sequence[Sums]) -> Sums:
    layouts = [part.layout for part in parts if part.layout is not None]
    totals = [part.totals for part in parts if part.totals is not None]
    for layout in layouts:
        check_same_layout(layouts[0], layout)
    shapes = [{name: values.shape for name, values in part.items()} for part in totals]
    if any(shape != shapes[0] for shape in shapes):
        raise StrategyError(
            "A round's sums must return the same names and shapes for every block of assets."
        )
    lists = {
        name: [item for part in parts for item in getattr(part, name)]
        for name in ("status", "months", "blocks", "updated")
    }
    return Sums(
        {name: np.sum([t[name] for t in totals], axis=0) for name in totals[0]} if totals else None,
        **lists,
        layout=layouts[0] if layouts else None,
        seconds=sum(part.seconds for part in parts),
    )


def advance(job: Job, state: FitState, sums: Sums) -> FitState:
    """Finish the round that the pass served, and any after it that need no pass of their own."""
    started, record = time.perf_counter(), state.record
    if not state.has_first_pass:
        status, months = np.concatenate(sums.status), np.concatenate(sums.months)
        if not is_kept(status).any():
            raise FitError(f"No asset was kept ({describe_status(status)}).")
        record = replace(record, status=status, months=months, blocks=sums.blocks)
    record = replace(record, updated=sums.updated or record.updated)
    state = replace(state, record=record, has_first_pass=True, update_due=None)
    with job.plugin.running() as strategy:
        rounds, totals = Rounds(job, strategy), sums.totals
        was_last = rounds.at(state.next) is None
        while state.update_due is None and (current := rounds.at(state.next)) is not None:
            if current.sums is not None and totals is None:
                break
            state, totals = _finish_round(strategy, rounds, current, state, totals or {}), None
        is_finished = rounds.at(state.next) is None and state.update_due is None
    seconds = record.seconds + sums.seconds + time.perf_counter() - started
    return replace(
        state,
        record=replace(state.record, seconds=seconds),
        # Changed arrays are stored by a last pass, which follows all rounds.
        is_finished=is_finished and (was_last or not state.has_updates or bool(job.diagnoses)),
    )


def _first_pass(
    job: Job, strategy: Any, sample: Sample, shared: Arrays, fits: Fits, block: int
) -> tuple[Arrays | None, Sums]:
    """Arrays with a row for each of the block's assets; None if all are too short."""
    months = sample.months_observed(job.train).astype(np.int16)
    assets = np.flatnonzero(months >= strategy.min_months)
    if not assets.size:
        return None, Sums(status=[np.full(len(months), Status.TOO_SHORT, np.int8)], months=[months])
    if (fitted := fits.find_block(job.assets_key, block)) is None:
        found = call_fit(strategy, sample.block(job.train, assets), shared)
        fitted = _spread(found, assets, {"status": months})
        fits.write_block(job.assets_key, block, fitted)
    return fitted, Sums(None, [fitted["status"]], [months], [block], layout=layout_of(fitted))


def _spread(rows: Arrays, assets: np.ndarray, earlier: Arrays) -> dict[str, np.ndarray]:
    """Rows for all of a block's assets. The others keep their earlier rows, if those still fit."""
    arrays = blank_rows(rows, len(earlier["status"]))
    for name, values in arrays.items():
        if (
            name != "status"
            and name in earlier
            and layout_of({name: earlier[name]}) == layout_of({name: values})
        ):
            values[:] = earlier[name]
        values[assets] = rows[name]
    return arrays


def _finish_round(
    strategy: Any, rounds: Rounds, current: Round, state: FitState, totals: Arrays
) -> FitState:
    (index, inner), record = state.next, state.record
    before = record.shared if inner == 0 or state.before is None else state.before
    name = rounds.name(state.next, "finish")
    record = replace(
        record, shared=call_finish(strategy, name, current.finish, totals, record.shared)
    )
    if current.update is not None:
        state = replace(state, update_due=state.next, has_updates=True)
    if isinstance(step := rounds.steps[index], Repeat):
        if inner + 1 < len(step.rounds):
            return replace(state, record=record, next=(index, inner + 1), before=before)
        name = rounds.name(state.next, "until")
        converged = call(strategy, name, lambda: bool(step.until(before, record.shared)))
        record = replace(record, iterations=record.iterations + 1)
        if not converged and state.iteration < step.limit:
            return replace(state, record=record, next=(index, 0), iteration=state.iteration + 1)
        record = replace(record, converged=record.converged and converged)
    return replace(state, record=record, next=(index + 1, 0), iteration=1, before=None)
