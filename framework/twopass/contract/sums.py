"""Sums over months that do not depend on the training window, and so serve every refit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from twopass.contract.data import Block, Window
from twopass.errors import FitError, StrategyError

Arrays = Mapping[str, np.ndarray]
Grain = Literal["month", "year"]


class Spans:
    """The sums of each span of one training window, in the order of time.

    A span is a month, or the part of a calendar year that lies in the window. One in which no asset
    was observed is left out. Iterating gives each span's named arrays, and reads only a few spans
    at a time.

    Attributes:
        time: (k,), the first month of each span, as `datetime64[M]`.

    Examples:
        >>> def finish(window, spans):
        ...     return {"mean": spans.total()["sum"] / spans.total()["count"]}
    """

    def __init__(
        self,
        time: np.ndarray,
        stacks: Sequence[Callable[[], Arrays]],
        blocks: Callable[[], Iterator[Block]],
    ) -> None:
        self.time = time
        self._stacks = stacks  # each reads some consecutive spans, stacked on the first axis
        self._blocks = blocks

    def __len__(self) -> int:
        return len(self.time)

    def __iter__(self) -> Iterator[Arrays]:
        for read in self._stacks:
            stack = read()
            for index in range(len(next(iter(stack.values())))):
                yield {name: values[index] for name, values in stack.items()}

    def total(self) -> dict[str, np.ndarray]:
        """Each array, added up over the spans."""
        totals: dict[str, np.ndarray] = {}
        for sums in self:
            totals = {name: totals.get(name, 0) + values for name, values in sums.items()}
        return totals

    def stacked(self) -> dict[str, np.ndarray]:
        """Each array of all the spans at once, with the span as its first axis."""
        stacks = [read() for read in self._stacks]
        return {name: np.concatenate([stack[name] for stack in stacks]) for name in stacks[0]}

    def blocks(self) -> Iterator[Block]:
        """Each span's data in turn, for a further pass whose sums do depend on the window."""
        return self._blocks()


@dataclass(frozen=True, kw_only=True)
class SharedSums:
    """A fit from sums over spans of months, which a campaign computes once for all its refits.

    `sums` sees one span and nothing else, and `finish` gets only the spans of its own window, so
    neither can see the future.

    Attributes:
        sums: A function from a `Block` to named arrays, which must have the same shapes for every
            span. The block is one span, with all the assets that were observed in it.
        finish: A function from `(window, spans)` to the fit's named arrays.
        grain: "month" for single months. "year" for calendar years, cut at the window's edges,
            which suits large sums.

    Examples:
        >>> pooled_mean = SharedSums(
        ...     sums=lambda block: {"sum": block.rows.returns.sum(), "count": len(block.rows)},
        ...     finish=lambda window, spans: {"mean": spans.total()["sum"] / spans.total()["count"]},
        ... )
    """  # noqa: E501

    sums: Callable[[Block], Arrays]
    finish: Callable[[Window, Spans], Arrays]
    grain: Grain = "month"

    def __post_init__(self) -> None:
        if self.grain not in ("month", "year"):
            raise StrategyError(f'The grain of sums is "month" or "year", not {self.grain!r}.')

    def fit(self, block: Block) -> Arrays:
        """The same fit from one block of all assets, as a pooled strategy's `fit` gives it."""
        starts = block.rows.starts
        spans = spans_of(block.time, range(len(block.time)), self.grain)
        spans = [span for span in spans if starts[span.stop] > starts[span.start]]
        if not spans:
            raise FitError("No asset is observed.")

        def stack_of(span: range) -> dict[str, np.ndarray]:
            sums = self.sums(block._during(span))
            return {name: np.asarray(values)[None] for name, values in sums.items()}

        stacks = [stack_of(span).copy for span in spans]
        time = block.time[[span.start for span in spans]]
        return self.finish(block._window(), Spans(time, stacks, lambda: map(block._during, spans)))


def spans_of(time: np.ndarray, window: range, grain: Grain) -> list[range]:
    """A window's spans, as positions in the months `time`. They depend on no other window."""
    starts = list(window)
    if grain == "year":
        is_january = time.astype(int) % 12 == 0
        starts = [row for row in window if row == window.start or is_january[row]]
    return [range(start, stop) for start, stop in pairwise([*starts, window.stop])]
