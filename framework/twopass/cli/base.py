"""What all commands share: the application, its flags, and how much it prints."""

import functools
import inspect
import logging
import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import twopass

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_log = logging.getLogger("twopass")

_RESUMABLE = ("run", "demo", "score")

Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print results and errors only.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Print details and tracebacks.")]


@dataclass
class _Output:
    quiet: bool = False
    verbose: bool = False


output = _Output()


def _set_output(quiet: bool, verbose: bool) -> None:
    output.quiet |= quiet
    output.verbose |= verbose
    if output.verbose:
        _log.setLevel(logging.DEBUG)
    else:
        _log.setLevel(logging.ERROR if output.quiet else logging.INFO)
        warnings.simplefilter("ignore")
        os.environ["PYTHONWARNINGS"] = "ignore"  # for the workers
        logging.getLogger("matplotlib").setLevel(logging.ERROR)


def command(name: str, example: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a command, with its example and the flags that all commands share."""

    def register(function: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(function)
        def with_flags(*, quiet: bool, verbose: bool, **arguments: Any) -> None:
            _set_output(quiet, verbose)
            try:
                function(**arguments)
            except KeyboardInterrupt:
                resume = " Run the same command to resume." if name in _RESUMABLE else ""
                if resume and arguments.get("overwrite"):
                    resume = " To resume, run the same command without --overwrite."
                print(f"Interrupted.{resume}", file=sys.stderr)
                raise typer.Exit(130) from None

        shared = {"quiet": Quiet, "verbose": Verbose}
        parameters = [*inspect.signature(function).parameters.values()] + [
            inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=False, annotation=kind)
            for key, kind in shared.items()
        ]
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = function.__annotations__ | shared
        return app.command(name, epilog=f"\b\nExample:\n  twopass {name} {example}".rstrip())(
            with_flags
        )

    return register


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"twopass {twopass.__version__}")
        raise typer.Exit


@app.callback(epilog="\b\nExample:\n  twopass demo")
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
    quiet: Quiet = False,
    verbose: Verbose = False,
) -> None:
    """Out-of-sample backtests of conditional factor models on unbalanced stock panels."""
    _set_output(quiet, verbose)
