"""The one stage that makes forecasts, block by block, for whoever consumes them.

The consumers are a run folder, the validation of a tuning strategy, and this process's memory.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from twopass.compute.runner import Handle, Runner, WorkerDiedError
from twopass.contract.data import Variables
from twopass.engine.blocks import BlockedPanel, BlockSource, sample_of
from twopass.engine.forecasting.forecasts import BlockForecaster, Forecasts
from twopass.engine.planning.jobs import Combination, Forecaster
from twopass.engine.sample import Sample
from twopass.plugins.calls import Failure
from twopass.run_folder.fit_store import Fits

_REQUESTS_IN_FLIGHT = 32


@dataclass(frozen=True)
class Stint:
    """One refit's forecaster, with the panel's rows that it forecasts."""

    forecaster: Forecaster
    rows: range


@dataclass(frozen=True)
class BlockForecasts:
    """What a consumer is handed: one block's forecasts, by name, with a piece for each stint."""

    index: int
    sample: Sample
    stints: Mapping[str, Sequence[Stint]]
    pieces: Mapping[str, Sequence[Forecasts]]
    forecaster: BlockForecaster

    def stacked(self, name: str, output: str) -> np.ndarray:
        """One (month, asset) output of one strategy, over all its stints."""
        return np.vstack([piece.get(output) for piece in self.pieces[name]])


Consumer = Callable[[BlockForecasts], Any]


@dataclass(frozen=True)
class Request:
    """Forecasts that are consumed together. What `consume` returns must add up with `+`."""

    variables: Variables
    stints: Mapping[str, Sequence[Stint]]
    consume: Consumer


@dataclass(frozen=True)
class Outcome:
    """The total of what was consumed, which holds nothing of the strategies that failed."""

    total: Any = None
    failures: dict[str, Failure] = field(default_factory=dict)


def forecast_all(
    label: str, requests: Sequence[Request], panel: BlockedPanel, fits: Fits, runner: Runner
) -> list[Outcome]:
    """Serve each request, with a few in flight at a time. `label` names the progress bar."""

    def submit(request: Request, work: float = 0) -> Handle:
        sent = runner.share(request)
        parts = [
            runner.submit(
                _forecast_block, sent, fits.part(i), i, panel.argument(i, runner), work=work
            )
            for i in range(len(panel))
        ]
        return runner.reduce(_add, parts)

    def settle(request: Request, handle: Handle, others: list[Handle]) -> Outcome:
        """Wait for a request. If a strategy fails, the others go again, since a total is lost."""
        failures: dict[str, Failure] = {}
        unexplained_deaths = 0
        while True:
            try:
                if not (outcome := runner.result(handle)).failures:
                    return Outcome(outcome.total, failures)
                failures |= outcome.failures
            except WorkerDiedError:
                runner.abandon([handle, *others])
                others.clear()
                deadly = _find_deadly(request, submit, runner)
                if not deadly:  # once, it may have been another request's task
                    unexplained_deaths += 1
                if unexplained_deaths > 1:
                    raise
                failures |= deadly
            left = {name: own for name, own in request.stints.items() if name not in failures}
            request = replace(request, stints=left)
            handle = submit(request)

    outcomes: list[Outcome] = []
    with runner.stage(label, len(panel) * sum(map(_work, requests))):
        ahead: list[Handle] = []
        for position, request in enumerate(requests):
            for coming in requests[position + len(ahead) : position + _REQUESTS_IN_FLIGHT]:
                ahead.append(submit(coming, _work(coming)))
            outcomes.append(settle(request, ahead.pop(0), ahead))
    return outcomes


def _find_deadly(
    request: Request, submit: Callable[[Request], Handle], runner: Runner
) -> dict[str, Failure]:
    """Try each strategy alone, to find those that kill their workers. Sources come first."""
    failures: dict[str, Failure] = {}
    firsts = {name: stints[0].forecaster for name, stints in request.stints.items()}
    for name in sorted(firsts, key=lambda name: _depth(firsts[name])):
        first = firsts[name]
        sources = [source for source, _ in first.sources] if isinstance(first, Combination) else []
        if broken := [source for source in sources if source in failures]:
            failures[name] = failures[broken[0]].of_source(broken[0])
            continue
        for stint in request.stints[name]:
            handle = submit(Request(request.variables, {name: [stint]}, _consume_nothing))
            try:
                runner.result(handle)
            except WorkerDiedError as error:
                runner.abandon([handle])
                failures[name] = Failure.of(error, f"{stint.forecaster.window}, forecasting")
                break
    return failures


def _depth(forecaster: Forecaster) -> int:
    """How many layers of combinations stand between a forecaster and its fits."""
    if not isinstance(forecaster, Combination):
        return 0
    return 1 + max(_depth(source) for _, source in forecaster.sources)


def _work(request: Request) -> float:
    return 1 + sum(len(stint.rows) for stints in request.stints.values() for stint in stints)


def _consume_nothing(block: BlockForecasts) -> int:
    return 0


def _forecast_block(request: Request, fits: Fits, index: int, block: BlockSource) -> Outcome:
    sample = sample_of(block, request.variables)
    forecaster = BlockForecaster(sample, fits, index)
    failures = {}
    pieces: dict[str, list[Forecasts]] = {name: [] for name in request.stints}
    for name, stints in request.stints.items():
        for stint in stints:
            if isinstance(made := forecaster.forecasts(stint.forecaster, stint.rows), Failure):
                failures[name] = made
                break
            pieces[name].append(made)
    if failures:
        return Outcome(failures=failures)
    return Outcome(
        request.consume(BlockForecasts(index, sample, request.stints, pieces, forecaster))
    )


def _add(*parts: Outcome) -> Outcome:
    """The blocks' outcomes together. Of a strategy's failures, the first block's is kept."""
    if failures := {k: v for part in reversed(parts) for k, v in part.failures.items()}:
        return Outcome(failures=failures)
    return Outcome(sum((part.total for part in parts[1:]), parts[0].total))
