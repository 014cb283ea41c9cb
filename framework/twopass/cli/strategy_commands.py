"""The commands that list, check and use single strategies."""

import logging
import sys
import warnings
from typing import Annotated

import typer

import twopass
from twopass.cli.base import command, output
from twopass.cli.options import Options, new_file, parsed_options, with_options
from twopass.errors import TwopassWarning

_log = logging.getLogger("twopass")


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
        with_options(strategy, option), panel=data, raise_on_failure=False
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

    target = None if out is None else new_file(out, overwrite)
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
            with_options(strategy, option),
            model=model,
            window=window,
            trading=parsed_options(trading) or None,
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
