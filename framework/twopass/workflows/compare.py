"""Comparing cells across the models and splits of one run folder, or of several."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd

from twopass.compute.runner import active_runner
from twopass.contract.outputs import WEIGHT
from twopass.errors import DataError, SettingsError, suggest
from twopass.results.comparison import Comparison
from twopass.results.run import Run, as_run
from twopass.scoring.statistics.verdicts import PAIR_COLUMNS
from twopass.scoring.stocks.across import ComparedCells, compare_cells, shared_periods
from twopass.scoring.stocks.losses import SCORE_COLUMNS
from twopass.scoring.stocks.same_returns import check_same_returns
from twopass.scoring.stocks.signals import rank_correlations
from twopass.storage import Location, PathLike
from twopass.summary.alerts import alerts
from twopass.text import listed
from twopass.workflows.compare_trading import compare_trading

_CELL = ["period", "run", "model", "split", "strategy"]
_SCORES = [*_CELL, *SCORE_COLUMNS, "latent"]
_TESTS = [*_CELL, "against_run", "against_model", "against_split", "against", *PAIR_COLUMNS]

RunLike = Run | PathLike
Names = str | Sequence[str] | None


def compare(
    *runs: RunLike | Sequence[RunLike] | Mapping[str, RunLike],
    models: Names = None,
    splits: Names = None,
    strategies: Names = None,
    progress: bool = False,
) -> Comparison:
    """Score and test out-of-sample cells against each other, on the stocks that they all forecast.

    Each period that two models, splits or runs share gets a verdict, among all the cells that
    cover it. Nothing is fitted. Runs whose returns differ by more than rounding raise `DataError`.
    Signals and weights take no part in the verdicts on forecasts, and narrow nobody's stocks.
    Signals get rank correlations. Where the runs trade, their net Sharpe ratios are tested too.

    Args:
        *runs: Runs or their folders, which go by the folders' names; or a dict of them by your
            own names. With one run, its models and splits are compared.
        models: Only the models of these names.
        splits: Only the splits of these names.
        strategies: Only the strategies of these names. Fewer cells share more stocks.
        progress: Show progress bars on standard error.

    Examples:
        >>> both = twopass.compare("runs/carhart", "runs/five-factors")  # doctest: +SKIP
        >>> print(both.summary())  # doctest: +SKIP
    """
    named = _by_name(runs)
    wanted = {
        kind: _chosen(kind, names, named)
        for kind, names in (("models", models), ("splits", splits), ("strategies", strategies))
    }
    entries = [entry for name, run in named.items() for entry in _entries(name, run, wanted)]
    periods = shared_periods(entries)
    if not periods:
        spans = [
            f"{e.run}, {e.cells.model}, {e.cells.split}: {e.first_month} to {e.last_month}"
            for e in entries
        ]
        raise SettingsError(
            "There is nothing to compare: it takes two models, splits or runs that share "
            f"out-of-sample test months. Found: {'; '.join(spans) or 'none'}. A run's summary "
            "compares the strategies within one model and split."
        )
    used = {id(entry) for among in periods.values() for entry in among}
    notes = [
        f"{e.run}, {e.cells.model}, {e.cells.split} shares no test month with another, and is "
        "left out."
        for e in entries
        if id(e) not in used
    ]
    entries = [entry for entry in entries if id(entry) in used]
    forecasting, about_assets = _with_forecasts_to_compare(entries)
    runner = active_runner(progress=progress)
    rows = compare_cells(shared_periods(forecasting), runner)
    scores = pd.DataFrame(rows.scores, columns=_SCORES)
    tests = pd.DataFrame(rows.tests, columns=_TESTS)
    notes = [*_limits(named, entries), *notes, *about_assets]
    traded = compare_trading(named, periods)
    if len(traded.scores):
        notes.append("Each cell trades the stocks that it did in its own run.")
    ranks = rank_correlations(periods, runner)
    return Comparison(scores, tests, notes, ranks, traded, list(_warnings(named, entries)))


def _by_name(given: Sequence[object]) -> dict[str, Run]:
    """The runs by the names that the user gave, or else by those of their folders."""
    if len(given) == 1 and isinstance(given[0], Mapping):
        named = {str(name): as_run(run) for name, run in given[0].items()}
    else:
        if len(given) == 1 and isinstance(given[0], list | tuple):
            given = given[0]
        runs = [as_run(run) for run in given]
        names = [Location(str(Location(run.folder))).name for run in runs]
        if len(set(names)) < len(names):  # tell them apart by as much of the path as it takes
            paths = [re.split(r"[/\\]", str(Location(run.folder))) for run in runs]
            for depth in range(2, max(map(len, paths)) + 1):
                if len(set(names)) < len(names):
                    names = ["/".join(path[-depth:]) for path in paths]
        if len(set(names)) < len(names):
            raise SettingsError(f"The same run is given twice, among {listed(names, 10)}.")
        named = dict(zip(names, runs, strict=True))
    if not named:
        raise SettingsError("Give at least one run to compare.")
    return named


def _chosen(kind: str, names: Names, runs: Mapping[str, Run]) -> list[str]:
    """The models, splits or strategies to compare. Each must be in some run."""
    known = [name for run in runs.values() for name in run.manifest[kind]]
    if names is None:
        return known
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in known:
            raise SettingsError(f"No run has {name!r} among its {kind}. {suggest(name, known)}")
    return chosen


def _entries(name: str, run: Run, wanted: Mapping[str, list[str]]) -> Iterator[ComparedCells]:
    run._folder.check_unchanged(run._manifest)
    for cells in run._forecasts.all_sections:
        strategies = tuple(s for s in cells.strategies if s in wanted["strategies"])
        others = {s: output for s, output in cells.others.items() if s in wanted["strategies"]}
        chosen = cells.model in wanted["models"] and cells.split in wanted["splits"]
        if chosen and (strategies or others) and not cells.in_sample:
            yield ComparedCells(name, replace(cells, strategies=strategies, others=others))


def _with_forecasts_to_compare(
    entries: Sequence[ComparedCells],
) -> tuple[list[ComparedCells], list[str]]:
    """`_on_same_returns` for the entries whose forecasts share months with another's."""
    periods = shared_periods([entry for entry in entries if entry.cells.strategies])
    used = {id(entry) for among in periods.values() for entry in among}
    if len(used) < len(entries):
        _on_same_returns(entries)  # the returns of the rest must agree too, but narrow no assets
    return _on_same_returns([e for e in entries if id(e) in used]) if used else ([], [])


def _on_same_returns(entries: Sequence[ComparedCells]) -> tuple[list[ComparedCells], list[str]]:
    """The entries on the assets that all their runs have, whose returns must agree."""
    splits = {entry.run: entry.cells.stored for entry in entries}
    labels = {run: pd.Index(stored.assets()) for run, stored in splits.items()}
    shared = reduce(lambda a, b: a.intersection(b, sort=False), labels.values())
    if shared.empty:
        examples = [f"{run!r} has {assets[0]!r}" for run, assets in labels.items()]
        raise DataError(
            f"The runs were scored on different returns: they share no asset ({listed(examples)})."
        )
    positions = {r: None if a.equals(shared) else a.get_indexer(shared) for r, a in labels.items()}
    entries = [replace(entry, assets=positions[entry.run]) for entry in entries]
    one_a_split = {(entry.run, entry.cells.split): entry for entry in entries}
    roundings = [
        check_same_returns(first, second, np.asarray(shared))
        for first, second in combinations(one_a_split.values(), 2)
        if first.run != second.run
    ]
    notes = []
    if any(roundings):
        notes.append(
            f"The runs' returns differ by rounding, at most by {max(roundings):.1g}. Those of the "
            "first run in each period score all the forecasts."
        )
    sizes = [f"{len(assets):,} in {run}" for run, assets in labels.items()]
    note = (
        f"The runs' panels hold different assets: {listed(sizes, len(sizes))}. Only the "
        f"{len(shared):,} that all have are compared, and their returns agree."
    )
    differ = any(len(assets) > len(shared) for assets in labels.values())
    return entries, [*notes, note] if differ else notes


def _chosen_in(run: str, entries: Sequence[ComparedCells]) -> set[str]:
    sections = [entry.cells for entry in entries if entry.run == run]
    return {name for cells in sections for name in (*cells.strategies, *cells.others)}


def _warnings(runs: Mapping[str, Run], entries: Sequence[ComparedCells]) -> Iterator[str]:
    """Each run's own warnings. One that several runs have is given once."""
    having: dict[str, list[str]] = {}
    for name, run in runs.items():
        for warning in alerts(run.tables, run._manifest, _chosen_in(name, entries)):
            having.setdefault(warning, []).append(name)
    for warning, names in having.items():
        yield f"In {listed(names)}: {warning}"


def _limits(runs: Mapping[str, Run], entries: Sequence[ComparedCells]) -> Iterator[str]:
    for name, run in runs.items():
        records = run._manifest.strategies
        if weights := sorted(s for s in _chosen_in(name, entries) if records[s].output == WEIGHT):
            yield f"In {name}: The weights of {listed(weights)} have no R² or rank correlation."
        if run._manifest.is_from_release_1_0:
            yield f"In {name}: Release 1.0 stored no loadings. Run it again to score them."
    if len({run._manifest.data.fingerprint for run in runs.values()}) > 1:
        yield (
            "The runs' panels are not identical. They agree on the returns that are compared, and "
            "may differ in anything that the strategies were trained on."
        )
