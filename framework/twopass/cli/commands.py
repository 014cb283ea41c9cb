"""The commands. Each is one call of the Python interface."""

import contextlib
import logging
import sys
import tomllib
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

import twopass
from twopass.cli.base import command, output
from twopass.errors import SettingsError, StorageError, TwopassWarning

if TYPE_CHECKING:
    from twopass.storage import Location

_log = logging.getLogger("twopass")

_WORKERS = "Local processes; 1 runs in this one. [default: one a core, if that saves time]"
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help=_WORKERS),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join this Dask scheduler.")]
Fresh = Annotated[
    bool, typer.Option("--overwrite", help="First delete the folder's fits and results.")
]
One = Annotated[str | None, typer.Option(metavar="NAME", help="Only this one. [default: all]")]
Full = Annotated[bool, typer.Option("--full", help="Print every verdict, score and limit.")]
Some = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Only this one; repeat for more.")
]
Which = Annotated[str | None, typer.Option(metavar="NAME", help="Needed if the run has several.")]
MovedPanel = Annotated[
    str | None, typer.Option(metavar="STORE", help="The run's panel, if it has moved.")
]
Options = Annotated[
    list[str] | None,
    typer.Option(
        "--option", metavar="KEY=VALUE", help="An option of the strategy; repeat for more."
    ),
]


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


@command("score", "runs/first --option quantiles=10 --option cost=0.001")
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
    changes = _parsed_options(option)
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


@command("report", "runs/first")
def _report(folder: Annotated[str, typer.Argument(metavar="DIR", help="A run folder.")]) -> None:
    """Rebuild a run's report, without fitting."""
    from twopass.storage import redacted

    print(redacted(twopass.write_report(folder, progress=not output.quiet)))


@command("compare", "runs/carhart runs/five-factors --strategy aogl")
def _compare(
    folders: Annotated[
        list[str], typer.Argument(metavar="DIR...", help="Run folders on the same panel.")
    ],
    model: Some = None,
    split: Some = None,
    strategy: Some = None,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="Write scores.csv and comparisons.csv here.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace those files.")] = False,
) -> None:
    """Test models, splits and runs against each other."""
    from twopass.run_folder.csv_files import to_csv
    from twopass.storage import Location

    if out is not None and (Location.of(out) / "manifest.json").exists():
        raise StorageError(f"{Location.of(out)} holds a run. Choose another folder for --out.")
    names = (
        () if out is None else ("scores", "comparisons", "trading_scores", "trading_comparisons")
    )
    files = {name: _new_file(f"{out}/{name}.csv", overwrite) for name in names}
    chosen = {"models": model or None, "splits": split or None, "strategies": strategy or None}
    comparison = twopass.compare(*folders, **chosen, progress=not output.quiet)
    print(comparison.summary())
    for name, file in files.items():
        if len(table := getattr(comparison, name)) or not name.startswith("trading"):
            file.write(to_csv(table))
        _log.info("Wrote %s.", file)


@command("export", "runs/first --out forecasts.parquet")
def _export(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A run folder.")],
    out: Annotated[str, typer.Option(metavar="FILE", help="A .parquet or .csv file to write.")],
    model: One = None,
    split: One = None,
    strategy: One = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
) -> None:
    """Write a run's forecasts beside the realised returns."""
    from twopass.storage import Location

    n_rows = twopass.export_forecasts(
        folder, out, model=model, split=split, strategy=strategy, overwrite=overwrite
    )
    _log.info("Wrote %s rows to %s.", f"{n_rows:,}", Location.of(out))


@command("explain", "runs/first --strategy additive --asset IBM --time 2019-12")
def _explain(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A run folder.")],
    strategy: Annotated[str, typer.Option(metavar="NAME", help="Its name in the run.")],
    asset: Annotated[str, typer.Option(metavar="LABEL", help="The asset.")],
    time: Annotated[str, typer.Option(metavar="YYYY-MM", help="The month that was forecast.")],
    model: Which = None,
    split: Which = None,
    panel: MovedPanel = None,
    use: Annotated[
        str | None, typer.Option(metavar="FILE.py:CLASS", help="The code, if it is your own.")
    ] = None,
) -> None:
    """Split one forecast into its terms."""
    from twopass.text import percent, plain_table

    terms = twopass.explain(
        folder, strategy, asset=asset, time=time, model=model, split=split, panel=panel, use=use
    )
    print(f"The forecast for {asset} in {time} is {percent(terms['effect'].sum(), 3)} a month.")
    print(plain_table(terms, {"value": ".4g", "effect": ".3%"}))


@command("strategies", "")
def _strategies() -> None:
    """List the installed strategies."""
    from twopass.text import plain_table

    print(plain_table(twopass.list_strategies(), {}))


@command("check", "my_strategy.py:Mine")
def _check(
    strategy: Annotated[str, typer.Argument(metavar="STRATEGY", help="A name, or file.py:Class.")],
    option: Options = None,
    panel: Annotated[
        str | None,
        typer.Option(metavar="STORE", help="A small store to use, not a simulated panel."),
    ] = None,
) -> None:
    """Try a strategy for look-ahead and other faults."""
    data = None if panel is None else twopass.open_panel(panel)
    table = twopass.check_strategy(
        _with_options(strategy, option), panel=data, raise_on_failure=False
    )
    for row in table.itertuples():
        print(f"{'pass' if row.passed else 'FAIL'}  {row.check}: {row.detail}")
    if not table["passed"].all():
        raise typer.Exit(1)


@command("forecast", "us.zarr --strategy aogl --factors Mkt-RF,SMB,HML --out next.csv")
def _forecast(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A panel store.")],
    strategy: Annotated[str, typer.Option(metavar="NAME", help="A name, or file.py:Class.")],
    option: Options = None,
    factors: Annotated[
        str | None, typer.Option(metavar="A,B", help='"" for none. [default: all]')
    ] = None,
    instruments: Annotated[
        str | None, typer.Option(metavar="A,B", help='"" for none. [default: all]')
    ] = None,
    characteristics: Annotated[
        str | None, typer.Option(metavar="A,B", help='"" for none. [default: all]')
    ] = None,
    window: Annotated[
        int | None, typer.Option(metavar="N", help="Train on the last N months.")
    ] = None,
    trading: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="A key of a rule of trading; repeat for more."),
    ] = None,
    holdings: Annotated[
        str | None, typer.Option(metavar="FILE", help="Present weights: columns asset and weight.")
    ] = None,
    risk_correction: Annotated[
        float | None, typer.Option(metavar="X", help="From a backtest's trading_returns.")
    ] = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The CSV to write. [default: standard output]"),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
) -> None:
    """Forecast next month's excess return of each asset, and with a rule its weight."""
    from twopass.run_folder.csv_files import to_csv

    target = None if out is None else _new_file(out, overwrite)
    lists = {"factors": factors, "instruments": instruments, "characteristics": characteristics}
    model = {
        key: [name.strip() for name in names.split(",") if name.strip()]
        for key, names in lists.items()
        if names is not None
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TwopassWarning)
        table = twopass.forecast(
            store,
            _with_options(strategy, option),
            model=model,
            window=window,
            trading=_parsed_options(trading) or None,
            holdings=holdings,
            risk_correction=risk_correction,
            progress=not output.quiet,
        )
    for warning in caught:  # even with --quiet: they belong to the result
        print(f"Warning: {warning.message}", file=sys.stderr)
    if target is None:
        print(to_csv(table).decode(), end="")
    else:
        target.write(to_csv(table))
        _log.info("Wrote %d forecasts for %s to %s.", len(table), table["time"].iloc[0], target)


def _new_file(path: str, overwrite: bool) -> "Location":
    from twopass.storage import Location

    target = Location.of(path)
    if target.exists() and not overwrite:
        raise StorageError(f"{target} exists. Use --overwrite to replace it.")
    return target


def _with_options(strategy: str, options: list[str] | None) -> dict[str, Any]:
    return {"use": strategy} | _parsed_options(options)


def _parsed_options(options: list[str] | None) -> dict[str, Any]:
    """Each KEY=VALUE as an entry. A value is read as TOML where it can be, and else as text."""
    table: dict[str, Any] = {}
    for option in options or ():
        key, equals, value = (part.strip() for part in option.partition("="))
        if not equals:
            raise SettingsError(f"Write --option as KEY=VALUE, not {option!r}.")
        table[key] = value
        with contextlib.suppress(tomllib.TOMLDecodeError):
            table[key] = tomllib.loads(f"value = {value}")["value"]
    return table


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
