"""Progress on standard error: a bar on a terminal, plain lines in a log file."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

Advance = Callable[[float], None]

_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def progress_bar(label: str, total: float, *, show: bool) -> Iterator[Advance]:
    """Yield a function that marks so much of `total` as done."""
    if not show or total <= 0:
        yield lambda amount: None
    elif sys.stderr.isatty():
        with _terminal_bar(label, total) as advance:
            yield advance
    else:
        with _log_lines(label, total) as advance:
            yield advance


@contextmanager
def _terminal_bar(label: str, total: float) -> Iterator[Advance]:
    from rich import console, progress

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("left"),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        redirect_stdout=False,
        speed_estimate_period=600,
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)
        bar.update(task, completed=total)


@contextmanager
def _log_lines(label: str, total: float) -> Iterator[Advance]:
    started = last_line = time.monotonic()
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done, last_line
        done += amount
        now = time.monotonic()
        if 0 < done < total and now - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = now
            left = timedelta(seconds=round((now - started) * (total - done) / done))
            print(f"{label}: {done / total:.0%}, {left} left", file=sys.stderr, flush=True)

    yield advance
    print(f"{label}: 100%, {time.monotonic() - started:.1f} s", file=sys.stderr, flush=True)
