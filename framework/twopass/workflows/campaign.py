"""Campaign files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from twopass.compute.on_demand import Workers, runner_for
from twopass.engine.planning.splits import Model, Split
from twopass.errors import SettingsError
from twopass.results.run import Run
from twopass.scoring.settings import Scoring
from twopass.settings import Settings, read_toml
from twopass.storage import Location, PathLike
from twopass.workflows.backtest import Backtest


class Campaign(Settings):
    """The keys of a campaign file."""

    panel: str | None = None
    strategies: Sequence[str | dict[str, Any]]
    models: Mapping[str, Model] = Field(default_factory=dict)
    splits: Mapping[str, Split]
    scoring: Scoring = Scoring()
    chunk_size: int | None = Field(default=None, ge=1)


def run_campaign(
    campaign: PathLike,
    out: PathLike,
    *,
    panel: PathLike | None = None,
    workers: Workers = None,
    scheduler: str | None = None,
    memory_limit: str | None = None,
    report: bool = True,
    overwrite: bool = False,
    progress: bool = False,
) -> Run:
    """Run a campaign file, or resume it.

    Args:
        campaign: A TOML file. Paths in it are relative to it.
        out: The run folder, or its URL.
        panel: A store to use in place of the file's `panel`.
        workers: Start a local cluster of this size for the run; see `cluster`. With "auto",
            a worker for each core is started once the work repays that, or a plug-in is to run.
        scheduler: Join this scheduler for the run. With neither, as `backtest` does: the active
            Dask client, or else this process.
        memory_limit: For each started worker, such as "2GB".
        report: Write `report.html`, with its tables and figures.
        overwrite: First delete the fits and results that `out` holds.
        progress: Show progress bars on standard error.

    Examples:
        >>> run = run_campaign("campaign.toml", "run", workers="auto")  # doctest: +SKIP
    """
    path = Path(campaign)
    settings = Campaign._from_table(read_toml(path), str(path))
    if panel is not None:
        store = Location.of(panel).url
    elif settings.panel is not None:
        store = Location.of(settings.panel, relative_to=path.parent).url
    else:
        raise SettingsError(f"{path}: the key 'panel' is required, unless --panel gives a store.")
    checked = Backtest(
        store,
        settings.strategies,
        settings.splits,
        models=settings.models,
        scoring=settings.scoring,
        chunk_size=settings.chunk_size,
        folder=path.parent,
    )
    runners = runner_for(workers, scheduler, memory_limit, progress=progress)
    return checked.run(out, runners, report=report, overwrite=overwrite)
