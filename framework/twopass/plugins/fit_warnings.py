"""The Python warnings that a strategy raises while it fits, collected to be stored with the fit.

`warnings.catch_warnings` will not do: the filters belong to the whole process, and a worker may run
several fits in threads. So there is one filter, which matches only in a thread that is listening,
and one hook, which hands each warning to the thread that raised it.
"""

import re
import textwrap
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from twopass.storage import redacted

# These concern the code and not the fit, so they are left to the user's own filters.
_ABOUT_CODE = (
    DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning, ResourceWarning,
    SyntaxWarning,
)  # fmt: skip
# LightGBM 4.6 names the columns of an array itself, and scikit-learn then misses those names.
_FALSE_ALARM = "X does not have valid feature names, but LGBM"
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?\b")
_LOG_PREFIX = re.compile(r"^\[[\d:]+\] WARNING: .*?:\d+: ")  # a time of day and a source file
_MOST_CHARACTERS = 400
_MOST_MESSAGES = 20  # of one fit
_MOST_QUOTED = 5


@dataclass
class FitWarnings:
    """What one fit has warned of.

    Attributes:
        converged: False after a warning of a class named `ConvergenceWarning`, as in scikit-learn
            and statsmodels.
    """

    messages: list[str] = field(default_factory=list)
    converged: bool = True

    def add(self, message: Warning | str, category: type[Warning]) -> None:
        if str(message).startswith(_FALSE_ALARM):
            return
        if any(base.__name__ == "ConvergenceWarning" for base in category.__mro__):
            self.converged = False
        line = _LOG_PREFIX.sub("", " ".join(redacted(str(message)).split()))
        line = textwrap.shorten(line or category.__name__, _MOST_CHARACTERS, placeholder=" ...")
        self.messages = distinct_wordings([*self.messages, line])[:_MOST_MESSAGES]


_of_this_thread: ContextVar[FitWarnings | None] = ContextVar("fit_warnings", default=None)


@contextmanager
def collecting_warnings() -> Iterator[FitWarnings]:
    """Collect this thread's warnings in place of showing them, whatever the filters say so far."""
    collected = FitWarnings()
    token = _of_this_thread.set(collected)
    try:
        with _hook.installed():
            yield collected
    finally:
        _of_this_thread.reset(token)


def distinct_wordings(messages: Iterable[str]) -> list[str]:
    """The messages, without those that differ from an earlier one only in their numbers."""
    first_of_wording: dict[str, str] = {}
    for message in messages:
        first_of_wording.setdefault(_NUMBER.sub("0", message), message)
    return list(first_of_wording.values())


def quote_warnings(strategy: str, messages: Iterable[str]) -> str:
    """A sentence that quotes each of a strategy's warnings once; empty if there are none."""
    if not (distinct := distinct_wordings(messages)):
        return ""
    quotes = [f"“{message}”" for message in distinct[:_MOST_QUOTED]]
    if len(distinct) > len(quotes):
        quotes.append(f"({len(distinct) - len(quotes)} more are stored with its fits.)")
    return f"While it was fitted, {strategy} warned: {' '.join(quotes)}"


class _MatchesWhileListening(type):
    """The metaclass through which a filter's category can depend on the thread."""

    def __subclasscheck__(cls, category: type) -> bool:
        return _of_this_thread.get() is not None and not issubclass(category, _ABOUT_CODE)


class _CollectedWarning(Warning, metaclass=_MatchesWhileListening):
    """The category of every warning about a fit that a listening thread raises."""


class _Hook:
    """The filter and the hook, which stay in place while any thread listens."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_listening = 0
        self._show_others: Callable[..., None] = warnings.showwarning

    @contextmanager
    def installed(self) -> Iterator[None]:
        with self._lock:
            self._n_listening += 1
            warnings.simplefilter("always", _CollectedWarning)
            if warnings.showwarning != self._show:
                self._show_others = warnings.showwarning
                warnings.showwarning = self._show
        try:
            yield
        finally:
            with self._lock:
                self._n_listening -= 1
                if self._n_listening == 0:
                    self._remove()

    def _remove(self) -> None:
        filters: Any = warnings.filters
        with suppress(ValueError):  # other code may have reset them
            filters.remove(("always", None, _CollectedWarning, None, 0))
        if warnings.showwarning == self._show:
            warnings.showwarning = self._show_others

    def _show(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        collected = _of_this_thread.get()
        if collected is not None and issubclass(category, _CollectedWarning):
            collected.add(message, category)
        else:
            self._show_others(message, category, *where, **more)


_hook = _Hook()
