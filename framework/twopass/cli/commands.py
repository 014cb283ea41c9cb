"""The commands that make panels and runs. Each is one call of the Python interface."""

import logging
from typing import Annotated

import typer

import twopass
from twopass.cli.base import command, output
from twopass.cli.options import Fresh, Full, MovedPanel, Scheduler, Workers, parsed_options
from twopass.errors import SettingsError

_log = logging.getLogger("twopass")


@command("demo", "--out runs/demo")
def _demo(
    out: Annotated[str, typer.Option(metavar="DIR", help="The run folder.")] = "runs/demo",
    workers: Workers = None,
    overwrite: Fresh = False,
    full: Full = False,
) -> None:
    """Backtest six strategies on a simulated panel."""
    run = twopass.run_demo(
        out,
        workers="auto" if workers is None else workers,
        overwrite=overwrite,
        progress=not output.quiet,
    )
    _conclude(run, report=True, full=full)


@command("import", "recipe.toml --out us.zarr")
def _import(
    recipe: Annotated[str | None, typer.Argument(metavar="RECIPE", help="A TOML recipe.")] = None,
    out: Annotated[str | None, typer.Option(metavar="STORE", help="The store to write.")] = None,
    data_dir: Annotated[
        str | None, typer.Option(metavar="DIR", help="Look for the recipe's files here.")
    ] = None,
    template: Annotated[
        str | None, typer.Option(metavar="KIND", help="Print a commented recipe of this kind.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the store.")] = False,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Download the recipe's URLs again.")
    ] = False,
) -> None:
    """Turn source files into a panel store."""
    if template is not None:
        print(twopass.recipe_template(template), end="")
        return
    if recipe is None or out is None:
        raise SettingsError("Give a recipe and --out STORE, or --template KIND.")
    panel = twopass.import_panel(
        recipe,
        out,
        data_dir=data_dir,
        overwrite=overwrite,
        refresh=refresh,
        progress=not output.quiet,
    )
    # Imported here, so that the other commands start without it.
    from twopass.workflows.info import describe_import

    print(describe_import(panel))


@command("info", "us.zarr")
def _info(store: Annotated[str, typer.Argument(metavar="STORE", help="A panel store.")]) -> None:
    """Check a panel store and describe it."""
    print(twopass.describe_panel(store))


@command("run", "campaign.toml --out runs/first --workers 2")
def _run(
    campaign: Annotated[
        str | None, typer.Argument(metavar="CAMPAIGN", help="A TOML campaign.")
    ] = None,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The run folder, or its URL.")
    ] = None,
    panel: Annotated[
        str | None, typer.Option(metavar="STORE", help="Use this store in place of the campaign's.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    memory_limit: Annotated[
        str | None, typer.Option(metavar="SIZE", help="For each local worker, such as 2GB.")
    ] = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    overwrite: Fresh = False,
    full: Full = False,
    template: Annotated[
        bool, typer.Option("--template", help="Print a commented campaign to start from.")
    ] = False,
) -> None:
    """Run a campaign, or resume it."""
    if template:
        print(twopass.recipe_template("campaign"), end="")
        return
    if campaign is None or out is None:
        raise SettingsError("Give a campaign and --out DIR, or --template.")
    run = twopass.run_campaign(
        campaign,
        out,
        panel=panel,
        workers="auto" if workers is None and scheduler is None else workers,
        scheduler=scheduler,
        memory_limit=memory_limit,
        report=report,
        overwrite=overwrite,
        progress=not output.quiet,
    )
    _conclude(run, report=report, full=full)


@command("score", "runs/first --option quantiles=10 --option trading.optimal.cost=0.001")
def _score(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A run folder.")],
    campaign: Annotated[
        str | None,
        typer.Argument(metavar="[CAMPAIGN]", help="Take all settings from this file's [scoring]."),
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="A setting of [scoring]; repeat for more."),
    ] = None,
    score: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py:CLASS", help="A score of your own; repeat for more."),
    ] = None,
    panel: MovedPanel = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    full: Full = False,
) -> None:
    """Score a finished run again, without fitting."""
    changes = parsed_options(option)
    if score:
        changes["scores"] = score
    run = twopass.score(
        folder,
        scoring=changes,
        campaign=campaign,
        panel=panel,
        workers="auto" if workers is None and scheduler is None else workers,
        scheduler=scheduler,
        report=report,
        progress=not output.quiet,
    )
    _conclude(run, report=report, full=full)


def _conclude(run: "twopass.Run", *, report: bool, full: bool) -> None:
    """Print a run's summary and failures, and exit with 1 if there are any."""
    from twopass.storage import redacted
    from twopass.summary.alerts import scoring_failures

    folder = redacted(run.folder)
    print(run.summary(full=full))
    print(
        f"\nReport: {folder}/report.html" if report else f"\nFor a report: twopass report {folder}"
    )
    for row in run.failures.itertuples():
        _log.error(
            "Failed: %s (%s, %s). %s See %s/%s.",
            row.strategy, row.model, row.split, row.message, folder, row.traceback,
        )  # fmt: skip
    for sentence in (sentences := scoring_failures(run.tables, run._manifest)):
        _log.error("%s", sentence)
    if len(run.failures) or sentences:
        raise typer.Exit(1)
