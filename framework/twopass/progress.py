"""Progress on standard error: a bar on a terminal, plain lines in a log file."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

_SECONDS_BETWEEN_LINES = 10.0
_LEAST_SECONDS = 2.0  # of work behind a measured pace
_RECENT_SHARE = 0.4  # of the time so far, over which the pace is measured


@dataclass(frozen=True)
class _Checkpoint:
    """How much work was done at one moment of the monotonic clock."""

    at: float
    done: float


class Advance:
    """A count of finished work, which grows when it is called with an amount.

    It estimates the time left from the recent pace. With a total of zero it counts nothing.

    Attributes:
        total: The amount of work in all.
        done: The amount so far.
        show: The function that redraws the display after each change.
    """

    def __init__(self, total: float = 0.0) -> None:
        self.total = total
        self.done = 0.0
        self.show: Callable[[], None] = lambda: None
        self._started = time.monotonic()
        self._checkpoints = deque([_Checkpoint(self._started, done=0.0)])
        self._pace = 0.0  # work a second
        self._seconds_to_measure = 0.0  # before a measured pace replaces the present one

    def __call__(self, amount: float) -> None:
        if not amount or not self.total:
            return
        now = time.monotonic()
        self.done += amount
        checkpoints = self._checkpoints
        checkpoints.append(_Checkpoint(now, self.done))
        recent_seconds = max(_LEAST_SECONDS, _RECENT_SHARE * (now - self._started))
        while len(checkpoints) > 2 and now - checkpoints[1].at > recent_seconds:
            checkpoints.popleft()
        oldest = checkpoints[0]
        if now - oldest.at > self._seconds_to_measure:
            self._pace = (self.done - oldest.done) / (now - oldest.at)
        self.show()

    def expect_speedup(self, factor: float) -> None:
        """Guess the pace of workers that are about to start, and do not count the wait for them."""
        self._pace *= factor
        self._seconds_to_measure = _LEAST_SECONDS
        self._checkpoints.clear()
        self.show()

    @property
    def left(self) -> str:
        """The estimate of the time left, as hours, minutes and seconds."""
        if not self._pace:
            return "-:--:--"
        work_left = max(self.total - self.done, 0)
        return str(timedelta(seconds=round(work_left / self._pace)))


@contextmanager
def progress_bar(label: str, total: float, *, show: bool) -> Iterator[Advance]:
    """Yield a function that marks so much of `total` as done."""
    if not show or total <= 0:
        yield Advance()
        return
    advance = Advance(total)
    display = _terminal_bar if sys.stderr.isatty() else _log_lines
    with display(label, advance):
        yield advance


@contextmanager
def _terminal_bar(label: str, advance: Advance) -> Iterator[None]:
    """Show the progress as a bar that is redrawn in place."""
    from rich import console, progress

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("left {task.fields[left]}"),
        console=console.Console(stderr=True),
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(label, total=advance.total, left=advance.left)
        advance.show = lambda: bar.update(task, completed=advance.done, left=advance.left)
        yield
        bar.update(task, completed=advance.total, left=timedelta())


@contextmanager
def _log_lines(label: str, advance: Advance) -> Iterator[None]:
    """Show the progress as a line now and then, and a last line with the time taken."""
    started = time.monotonic()
    last_line = started

    def show() -> None:
        nonlocal last_line
        share = advance.done / advance.total
        now = time.monotonic()
        if 0 < share < 1 and now - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = now
            print(f"{label}: {share:.0%}, {advance.left} left", file=sys.stderr, flush=True)

    advance.show = show
    yield
    print(f"{label}: 100%, {time.monotonic() - started:.1f} s", file=sys.stderr, flush=True)
