"""From finished forecasts to a finished run. A backtest and a rescoring both end this way."""

import time
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from twopass.compute.runner import Runner, WorkerDiedError
from twopass.contract.tables import Table
from twopass.engine.blocks import BlockedPanel
from twopass.engine.by_month import RegroupedPanel
from twopass.engine.forecasting.panel_copy import copy_characteristics
from twopass.errors import SettingsError, suggest
from twopass.panel.schema import labels_of, months_of
from twopass.plugins.calls import STRATEGY_FAULTS, Failure
from twopass.plugins.scores import resolve_scores
from twopass.results.run import Run
from twopass.run_folder.finished import FinishedForecasts
from twopass.run_folder.forecasts import StoredSplit, split_location
from twopass.run_folder.section import Tables
from twopass.scoring.built_in import BUILT_IN
from twopass.scoring.leaks import LEAK_SUSPECTS, leak_suspects
from twopass.scoring.months import UNLISTED_MEAN
from twopass.scoring.own import OwnScore
from twopass.scoring.settings import Scoring
from twopass.scoring.stage import run_scorers
from twopass.text import listed
from twopass.workflows.describe import now


class Scorecard:
    """The scorers that some settings ask for. Building it loads and checks the user's scores.

    Attributes:
        settings: The settings as the manifest records them, without the user's scores.
        characteristics: Those of the panel that some scorer reads.
    """

    def __init__(self, scoring: Scoring, folder: Path | None = None) -> None:
        scores = resolve_scores(scoring.scores, folder)
        # A user's code reaches the workers as a plug-in, and not inside the settings.
        plain = scoring.model_copy(update={"scores": ()})
        self.settings = plain.model_dump(mode="json", exclude={"scores"})
        self.trading = plain.trading
        self.built_in = [scorer(plain) for scorer in BUILT_IN]
        self.own = [OwnScore(plain, name, score) for name, score in scores.items()]
        needed = (name for s in (*self.built_in, *self.own) for name in s.characteristics())
        self.characteristics = list(dict.fromkeys(needed))

    def check_panel(self, panel: BlockedPanel) -> None:
        """Raise `SettingsError` unless the panel has what the scorers and the rules read."""
        for name, rule in self.trading.items():
            rule._check_panel(panel.panel.data_vars, f"scoring.trading.{name}")
        known = labels_of(panel.panel, "characteristic")
        for name in self.characteristics:
            if name not in known:
                raise SettingsError(
                    f"scoring: the panel has no characteristic {name!r}. {suggest(name, known)}"
                )


def conclude(
    forecasts: FinishedForecasts,
    scorecard: Scorecard,
    *,
    tables: Tables,
    declared: Mapping[str, Table],
    panel: BlockedPanel | None,
    by_month: RegroupedPanel | None,
    runner: Runner,
) -> Run:
    """Score the forecasts, write all the tables and the manifest, and mark the run as finished.

    Args:
        tables: The run's tables that do not come from scoring, such as those of its fits.
        declared: The declaration of every table that the run is to have.
        panel: The panel, if a scorer needs characteristics or `tables` has no `leak_suspects`.
        by_month: The same by months, if the settings trade.
    """
    started = time.perf_counter()
    folder = forecasts.folder
    manifest = forecasts.manifest
    if panel is not None and scorecard.characteristics:
        _copy_characteristics(forecasts, scorecard, panel, runner)
    tables = {**tables, **run_scorers(forecasts, scorecard.built_in, runner, panel=by_month).tables}
    if panel is not None and LEAK_SUSPECTS.name not in tables:
        tables[LEAK_SUSPECTS.name] = leak_suspects(tables, manifest, panel, runner)
    records = dict(manifest.scores)
    for number, score in enumerate(scorecard.own, len(tables["failures"]) + 1):
        own_tables, failures = _run_own_score(forecasts, score, tables, runner)
        tables |= own_tables
        sentences = []
        if failures:
            first = next(iter(failures.values()))
            file = folder.write_traceback(number, f"{first.message}\n\n{first.traceback}")
            sentences = [
                f"The score {score.name} failed for {listed(list(failures))}. "
                f"{first.message.rstrip('.')}. See {file}."
            ]
        records[score.name] = score.record().model_copy(update={"failures": sentences})
    seconds = {**manifest.seconds, "scoring": round(time.perf_counter() - started, 2)}
    changes = {"scoring": scorecard.settings, "scores": records, "seconds": seconds}
    manifest = manifest.model_copy(update=changes | {"finished": now()})
    run = Run(folder, folder.write_results(tables, declared, manifest))
    folder.mark_finished()
    return run


def _copy_characteristics(
    forecasts: FinishedForecasts, scorecard: Scorecard, panel: BlockedPanel, runner: Runner
) -> None:
    months = list(map(str, months_of(panel.panel)))
    splits = {}
    for index, split in enumerate(forecasts.manifest.splits.values()):
        first, last = map(months.index, split.test)
        splits[split_location(forecasts.folder.forecasts, index)] = range(first, last + 1)
    kept = StoredSplit.open(forecasts.folder.forecasts, 0).characteristics
    names = list(dict.fromkeys([*kept, *scorecard.characteristics]))
    copy_characteristics(panel, names, splits, runner)


def _run_own_score(
    forecasts: FinishedForecasts, score: OwnScore, tables: Tables, runner: Runner
) -> tuple[dict[str, pd.DataFrame], dict[str, Failure]]:
    """A user's score, in tasks of its own, so that even a crash costs nothing else.

    Returns:
        Its tables, and its failures by the words for what it failed on.
    """
    try:
        runner.isolate()
        if runner.client is not None:
            score.plugin.packed()  # Dask would bury the reason why it cannot be sent
        scored = run_scorers(forecasts, [score], runner, tables)
    except (*STRATEGY_FAULTS, WorkerDiedError) as error:
        failure = Failure.of(error, "It could not run")
        return {table.name: table.empty() for table in score.tables}, {"every strategy": failure}
    names = {UNLISTED_MEAN: "the benchmark of its tests"}
    return scored.tables, {names.get(key, key): value for key, value in scored.failures.items()}
