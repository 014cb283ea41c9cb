"""Scoring a finished run again with other settings, without fitting anything."""

import logging
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from twopass.compute.memory import free_caches
from twopass.compute.on_demand import Workers, runner_for
from twopass.compute.runner import Runner
from twopass.compute.worker_check import check_workers
from twopass.contract.tables import Table
from twopass.engine.blocks import BlockedPanel, PanelLike
from twopass.engine.by_month import RegroupedPanel
from twopass.engine.driver import scratch_in
from twopass.engine.panel_check import CheckedPanel, check_panel
from twopass.errors import DataError, SettingsError, StorageError, TwopassWarning
from twopass.plugins.scores import resolve_scores
from twopass.plugins.sweeps import with_value
from twopass.results.catalogue import SCORE_TABLES, TABLES, with_own_scores
from twopass.results.run import Run
from twopass.run_folder.earlier_releases import with_nested_pairs
from twopass.run_folder.finished import FinishedForecasts
from twopass.run_folder.folder import RunFolder
from twopass.run_folder.forecasts import StoredSplit
from twopass.run_folder.manifest import Manifest
from twopass.scoring.settings import Scoring
from twopass.scoring.trading.notes import FAILURE
from twopass.settings import read_toml
from twopass.storage import Location, PathLike, locked
from twopass.summary.trading_notes import trading_notes
from twopass.text import listed
from twopass.workflows.campaign import Campaign
from twopass.workflows.conclude import Scorecard, conclude

_log = logging.getLogger("twopass")


def score(
    run: Run | PathLike,
    *,
    scoring: Scoring | Mapping[str, Any] | None = None,
    campaign: PathLike | None = None,
    panel: PanelLike | None = None,
    workers: Workers = None,
    scheduler: str | None = None,
    report: bool = True,
    progress: bool = False,
) -> Run:
    """Score a finished run's forecasts again, with other settings. Nothing is fitted.

    The results that the folder holds move to its subfolder `earlier/`. The tables of your own
    scores stay as they are, unless the new settings give `scores`.

    Args:
        run: A run, or its folder.
        scoring: The settings to change, as a dict or as a `Scoring` of which only the given
            options count. The others stay as the run, or `campaign`, has them. A key with dots,
            such as "trading.optimal.cost", changes one entry of a table.
        campaign: A TOML file whose table `[scoring]` replaces all the run's settings.
        panel: The run's panel, or its store. It is read only if the new settings trade, or need
            a characteristic that the run has not kept. By default, the run's own store.
        workers: As for `run_campaign`.
        scheduler: As for `run_campaign`.
        report: Write `report.html`, with its tables and figures.
        progress: Show progress bars on standard error.

    Examples:
        >>> score("runs/first", scoring={"quantiles": 10, "cost": 0.001})  # doctest: +SKIP
    """
    if not isinstance(run, Run | str | os.PathLike):
        raise SettingsError(f"Give a twopass.Run or its folder, not a {type(run).__name__}.")
    folder = run._folder if isinstance(run, Run) else RunFolder(Location.of(run))
    folder.check_holds_run()
    with locked(folder.location):
        source = folder.last_scored()
        earlier = Run(source, source.read_manifest())
        settings = _new_settings(earlier._manifest, scoring, campaign)
        settings._check_strategies(earlier._manifest.strategies)
        scorecard = Scorecard(settings)
        manifest = with_nested_pairs(earlier._manifest, earlier.tables["comparisons"])
        if "scores" in settings.model_fields_set:
            manifest = manifest.model_copy(update={"scores": {}})
        kept = _kept_tables(earlier._manifest, manifest)
        declared = with_own_scores(SCORE_TABLES | kept, scorecard.own)
        tables = {name: earlier.tables[name].drop(columns="in_sample") for name in kept}
        with (
            runner_for(workers, scheduler, None, progress=progress) as runner,
            scratch_in(folder.location) as scratch,
        ):
            blocks = None
            by_month = None
            if needs := _needs_of_panel(folder, manifest, scorecard):
                blocks, checked = _checked_panel(manifest, needs, panel, runner)
                scorecard.check_panel(blocks)
                by_month = RegroupedPanel(blocks, checked.coverage, scratch, runner)
            if runner.client is not None:
                check_workers(runner.client, [], None, folder.location)
            _log.info(
                "The earlier tables and report were moved to %s.", folder.set_scores_aside(manifest)
            )
            if not manifest.scores:
                folder.remove_tracebacks(after=len(tables["failures"]))
            forecasts = FinishedForecasts(folder, manifest, earlier.portfolio)
            scored = conclude(
                forecasts,
                scorecard,
                tables=tables,
                declared=declared,
                panel=blocks,
                by_month=by_month,
                runner=runner,
            )
            free_caches()
            runner.on_every_worker(free_caches)
            if report:
                from twopass.report.page import write_page

                write_page(scored, runner)
    failures = [
        text for own in scorecard.own for text in scored._manifest.scores[own.name].failures
    ]
    for sentence in [*failures, *trading_notes(scored.tables, scored._manifest, FAILURE)]:
        warnings.warn(sentence, TwopassWarning, stacklevel=2)
    return scored


def _new_settings(manifest: Manifest, changes: object, campaign: PathLike | None) -> Scoring:
    """The run's settings, or the campaign's, with the changes."""
    settings = dict(manifest.scoring)
    if campaign is not None:
        path = Path(campaign)
        content = read_toml(path)
        if content.keys() == {"scoring"}:  # a file of settings alone will do
            content |= {"strategies": [], "splits": {}}
        given = Campaign._from_table(content, str(path)).scoring
        settings = given.model_dump(exclude={"scores"})
        settings["scores"] = resolve_scores(given.scores, path.parent)
    if isinstance(changes, Mapping):
        changes = _without_dots(changes, settings)
    changed = Scoring._of(changes or {}, "scoring")
    if changed.model_fields_set & {"cost", "trading"} == {"cost"} and settings.get("trading"):
        _log.info("`cost` is that of the sorted portfolios. A rule's own is trading.NAME.cost.")
    return Scoring(**settings | {key: getattr(changed, key) for key in changed.model_fields_set})


def _without_dots(changes: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The changes, where a key such as `trading.optimal.cost` gives the whole changed table."""
    whole: dict[str, Any] = {}
    for key, value in changes.items():
        name, *inner = str(key).split(".")
        whole[name] = with_value(whole.get(name, settings.get(name)), tuple(inner), value)
    return whole


def _kept_tables(earlier: Manifest, manifest: Manifest) -> dict[str, Table]:
    """The declarations of the tables that scoring does not make again."""
    stored = {
        name: Table(name=name, description=record.description, columns=record.units)
        for name, record in earlier.tables.items()
        if record.units
    }
    dropped = set(SCORE_TABLES)
    for name in earlier.scores.keys() - manifest.scores.keys():
        dropped.update(earlier.scores[name].tables)
    return {name: table for name, table in (TABLES | stored).items() if name not in dropped}


def _needs_of_panel(folder: RunFolder, manifest: Manifest, scorecard: Scorecard) -> list[str]:
    """What the new settings need that only the panel has, in words."""
    splits = range(len(manifest.splits))
    stored = [StoredSplit.open(folder.forecasts, index).characteristics for index in splits]
    missing = [n for n in scorecard.characteristics if any(n not in names for names in stored)]
    return [*map(repr, missing), *(["a risk model"] if scorecard.trading else [])]


def _checked_panel(
    manifest: Manifest, needs: list[str], panel: PanelLike | None, runner: Runner
) -> tuple[BlockedPanel, CheckedPanel]:
    """The run's panel, checked against its fingerprint."""
    data = manifest.data
    need = f"The new settings need {listed(needs)} from the run's panel"
    remedy = "Give the panel that the run was made on with --panel (panel=...)"
    if panel is None and not data.store:
        raise SettingsError(f"{need}, and the run does not say where that is. {remedy}.")
    try:
        blocks = BlockedPanel(data.store if panel is None else panel, data.chunk_size)
    except StorageError as error:
        raise StorageError(f"{need}, which cannot be opened. {error} {remedy}.") from error
    try:
        models = list(manifest.models.values())
        is_older = "store" not in data.model_fields_set  # than release 1.2
        checked = check_panel(blocks, models, runner, hash_empty_cells=is_older)
        fingerprint = checked.fingerprint
    finally:
        free_caches()
        runner.on_every_worker(free_caches)
    if fingerprint != data.fingerprint:
        raise DataError(
            f"{need}, but {blocks.store or 'the given panel'} has changed, or is another: its "
            f"fingerprint is {fingerprint[:12]}, and the run's {data.fingerprint[:12]}. {remedy}, "
            "or run the campaign again."
        )
    return blocks, checked
