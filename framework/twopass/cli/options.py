"""The options that several commands share, and how their values are read."""

import contextlib
import tomllib
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twopass.errors import SettingsError, StorageError

if TYPE_CHECKING:
    from twopass.storage import Location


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


def new_file(path: str, overwrite: bool) -> "Location":
    from twopass.storage import Location

    target = Location.of(path)
    if target.exists() and not overwrite:
        raise StorageError(f"{target} exists. Use --overwrite to replace it.")
    return target


def with_options(strategy: str, options: list[str] | None) -> dict[str, Any]:
    return {"use": strategy} | parsed_options(options)


def parsed_options(options: list[str] | None) -> dict[str, Any]:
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
