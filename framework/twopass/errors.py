"""The one family of exceptions, and the hint that goes with a misspelt name."""

import difflib
from collections.abc import Iterable

from twopass.redaction import redacted

_MOST_NAMES_LISTED = 30


class TwopassError(Exception):
    """The base of every error that twopass raises on purpose.

    The message names the cause, and shows `***` in place of a password or key.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(redacted(arg) if isinstance(arg, str) else arg for arg in args))


class SettingsError(TwopassError, ValueError):
    """A campaign, recipe, option or argument is wrong."""


class DataError(TwopassError, ValueError):
    """A source file or a panel is malformed or ambiguous."""


class StorageError(TwopassError):
    """A store or run folder is absent, incomplete, in use, too new, or cannot be written."""


class StrategyError(TwopassError):
    """A strategy cannot be loaded, raised, or broke the contract."""


class FitError(TwopassError):
    """A training window cannot be fitted, as when no asset is kept."""


class TooLargeError(FitError, SettingsError):
    """A fit was refused for its size. Only its own cell fails, and other settings would mend it."""


class ClusterError(TwopassError):
    """The scheduler or a worker is unreachable or unfit for the work."""


class TwopassWarning(UserWarning):
    """A result came back, with a limit that its reader must know."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    by_lower_case = {str(option).lower(): str(option) for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    names = list(by_lower_case.values())
    if not names:
        return "There are none."
    if len(names) > _MOST_NAMES_LISTED:
        names = [*names[:_MOST_NAMES_LISTED], "..."]
    return f"Choose from: {', '.join(names)}."
