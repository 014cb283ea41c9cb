"""The one stage that makes forecasts, block by block, for whoever consumes them.

The consumers are a run folder, the validation of a tuning strategy, and this process's memory.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from twopass.compute.runner import Handle, Runner, WorkerDiedError
from twopass.contract.data import Variables
from twopass.engine.blocks import BlockedPanel, BlockSource, sample_of
from twopass.engine.forecasting.forecasts import BlockForecaster, Forecasts
from twopass.engine.planning.jobs import Combination, Forecaster
from twopass.engine.sample import Sample
from twopass.plugins.calls import Failure
from twopass.run_folder.fit_store import Fits

WILD = 0.1  # a forecast beyond this size, in decimals a month, is wild
_REQUESTS_IN_FLIGHT = 32

Series = Sequence[tuple[Forecaster, range]]  # who forecasts which rows, in order


@dataclass(frozen=True)
class BlockResult:
    """What a consumer is handed: one block's forecasts, by name, with a piece for each refit."""

    index: int
    sample: Sample
    series: Mapping[str, Series]
    pieces: Mapping[str, Sequence[Forecasts]]
    forecaster: BlockForecaster


@dataclass(frozen=True)
class Request:
    """Forecasts that are consumed together. What `consume` returns must add up with `+`."""

    variables: Variables
    series: Mapping[str, Series]
    consume: Callable[[BlockResult], Any]


@dataclass(frozen=True)
class Answer:
    """The total of what was consumed, which holds nothing of the series that failed."""

    total: Any = None
    failures: dict[str, Failure] = field(default_factory=dict)


def forecast_all(
    label: str, requests: Sequence[Request], panel: BlockedPanel, fits: Fits, runner: Runner
) -> list[Answer]:
    def submit(request: Request, work: float) -> Handle:
        sent = runner.share(request)
        parts = [
            runner.submit(
                _forecast_block, sent, fits.part(i), i, panel.argument(i, runner), work=work
            )
            for i in range(len(panel))
        ]
        return runner.reduce(_add, parts)

    def settle(request: Request, handle: Handle, others: list[Handle]) -> Answer:
        """Some blocks may have been consumed before a series failed, so the rest goes again."""
        failures: dict[str, Failure] = {}
        unexplained_deaths = 0
        while True:
            try:
                if not (answer := runner.result(handle)).failures:
                    return Answer(answer.total, failures)
            except WorkerDiedError:
                runner.abandon([handle, *others])
                others.clear()
                answer = Answer(None, _deadly(request, lambda alone: submit(alone, 0), runner))
                unexplained_deaths += not answer.failures  # once, it may be another request's task
                if unexplained_deaths > 1:
                    raise
            failures |= answer.failures
            left = {name: s for name, s in request.series.items() if name not in failures}
            handle = submit(request := replace(request, series=left), 0)

    answers: list[Answer] = []
    with runner.stage(label, len(panel) * sum(map(_work, requests))):
        ahead: list[Handle] = []
        for request in requests:
            for coming in requests[len(answers) + len(ahead) : len(answers) + _REQUESTS_IN_FLIGHT]:
                ahead.append(submit(coming, _work(coming)))
            answers.append(settle(request, ahead.pop(0), ahead))
    return answers


def _deadly(
    request: Request, submit: Callable[[Request], Handle], runner: Runner
) -> dict[str, Failure]:
    """Try each series alone, to find those that kill their workers. Sources come first."""
    failures: dict[str, Failure] = {}
    for name, series in sorted(request.series.items(), key=lambda item: _depth(item[1][0][0])):
        first = series[0][0]
        sources = [source for source, _ in first.sources] if isinstance(first, Combination) else []
        if broken := [source for source in sources if source in failures]:
            failures[name] = Failure(f"It combines {broken[0]!r}, which failed.")
            continue
        for forecaster, rows in series:
            handle = submit(Request(request.variables, {name: [(forecaster, rows)]}, _nothing))
            try:
                runner.result(handle)
            except WorkerDiedError as error:
                runner.abandon([handle])
                failures[name] = Failure.of(error, f"{forecaster.window}, forecasting")
                break
    return failures


def _depth(forecaster: Forecaster) -> int:
    if not isinstance(forecaster, Combination):
        return 0
    return 1 + max(_depth(source) for _, source in forecaster.sources)


def _work(request: Request) -> float:
    return 1 + sum(len(rows) for series in request.series.values() for _, rows in series)


def _nothing(block: BlockResult) -> int:
    return 0


def _forecast_block(request: Request, fits: Fits, index: int, block: BlockSource) -> Answer:
    sample = sample_of(block, request.variables)
    forecaster, failures = BlockForecaster(sample, fits, index), {}
    pieces: dict[str, list[Forecasts]] = {}
    for name, series in request.series.items():
        pieces[name] = made = []
        for refit in series:
            if isinstance(found := forecaster.forecasts(*refit), Failure):
                failures[name] = found
                break
            made.append(found)
    if failures:
        return Answer(None, failures)
    return Answer(request.consume(BlockResult(index, sample, request.series, pieces, forecaster)))


def _add(*parts: Answer) -> Answer:
    if failures := {k: v for part in reversed(parts) for k, v in part.failures.items()}:
        return Answer(None, failures)
    return Answer(sum((part.total for part in parts[1:]), parts[0].total))
