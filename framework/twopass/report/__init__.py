"""Tables, figures and the HTML page, from a finished run."""

import importlib
import logging


def _load_matplotlib_quietly() -> None:
    """On import it complains of a read-only home, and announces its font cache."""
    log = logging.getLogger("matplotlib")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        importlib.import_module("matplotlib.font_manager")
    finally:
        log.setLevel(level)


_load_matplotlib_quietly()
