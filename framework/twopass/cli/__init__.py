"""The command line. Results go to standard output; progress, notes and errors to standard error."""

import atexit
import gc
import logging
import sys
import traceback

from twopass import interrupts
from twopass.cli import commands, result_commands, strategy_commands  # noqa: F401  (registers them)
from twopass.cli.base import app, output
from twopass.errors import TwopassError

_log = logging.getLogger("twopass")
_OBJECTS_BETWEEN_COLLECTIONS = 5000


def main() -> None:
    """Run the command line.

    It exits with 1 if a cell, a score or a check failed, 2 on bad input, and 130 if interrupted.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    _log.addHandler(logging.StreamHandler())
    _log.propagate = False
    interrupts.install()
    _spare_the_collector()
    try:
        app(prog_name="twopass")
    except (TwopassError, OSError) as error:
        from twopass.storage import redacted

        details = traceback.format_exc() if output.verbose else ""
        print(redacted(f"{details}Error: {error}"), file=sys.stderr)
        sys.exit(2)


def _spare_the_collector() -> None:
    """Search less often for garbage, and not at exit.

    The libraries' modules are most of a small run's objects, and searching them took a sixth of it.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
