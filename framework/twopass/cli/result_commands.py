"""The commands that read finished runs."""

import logging
from typing import Annotated

import typer

import twopass
from twopass.cli.base import command, output
from twopass.cli.options import MovedPanel, One, Some, Which, new_file
from twopass.errors import StorageError

_log = logging.getLogger("twopass")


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
    files = {name: new_file(f"{out}/{name}.csv", overwrite) for name in names}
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
    """Write a run's forecasts and traded weights beside the realised returns."""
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
