"""All that shipping needs of cloudpickle's private parts. Each is checked before it is used."""

from collections.abc import Mapping
from typing import Any

import cloudpickle

from twopass.errors import StrategyError


def replace_globals(pickler: cloudpickle.Pickler, replacements: Mapping[int, dict]) -> None:
    """Make the pickler give functions other globals, chosen by the id of their present ones."""
    if not isinstance(getattr(pickler, "globals_ref", None), dict):
        raise _unsupported_version()
    pickler.globals_ref.update(replacements)


def without_class_tracking(recipe: Any) -> Any:
    """Return cloudpickle's recipe for a class, changed so that each copy is a class of its own.

    A tracked class is one object in a process, and each copy that arrived would bind its methods
    to other globals.
    """
    match recipe:
        case (build, (*arguments, str(_tracking_id), None), *rest):
            return (build, (*arguments, None, None), *rest)
        case (_, (_,)):  # a built-in type
            return recipe
    if recipe is NotImplemented:  # a class that travels by name
        return recipe
    raise _unsupported_version()


def _unsupported_version() -> StrategyError:
    return StrategyError(
        f"twopass cannot send your code to workers with cloudpickle {cloudpickle.__version__}. "
        "Install cloudpickle 3.1, here and on the workers."
    )
