"""Comparisons between cells of different models, splits or runs, on the stocks all forecast."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
import pandas as pd

from twopass.compute.runner import Runner
from twopass.errors import DataError
from twopass.run_folder.stored_split import ScoredCells
from twopass.scoring.statistics.verdicts import BENCHMARK, PAIR_COLUMNS, pair_rows
from twopass.scoring.stocks.losses import SCORES, Grouping, Losses, unexplained_returns

SIDE = ["run", "model", "split", "strategy"]
AGAINST = ["against_run", "against_model", "against_split", "against"]
UNLISTED = ("", "", "", BENCHMARK)
_SAME_RETURN = 1e-12
_CACHED_VALUES = 2_000_000


@dataclass(frozen=True)
class Entry:
    """The cells that one model and split of one run bring to a comparison.

    `assets` holds the positions, in this run, of the assets that all compared runs have.
    """

    run: str
    cells: ScoredCells
    assets: np.ndarray | None = None

    @property
    def span(self) -> tuple[str, str]:
        return self.cells.stored.months[0], self.cells.stored.months[-1]

    def rows(self, first: str, count: int) -> slice:
        start = self.cells.stored.months.index(first)
        return slice(start, start + count)

    def shared(self, values: np.ndarray) -> np.ndarray:
        return values if self.assets is None else values[:, self.assets]


def shared_periods(entries: Sequence[Entry]) -> dict[tuple[str, str], list[Entry]]:
    """Each period that two entries have in common, with all the entries that cover it."""
    spans = {
        (max(a.span[0], b.span[0]), min(a.span[1], b.span[1])) for a, b in combinations(entries, 2)
    }
    return {
        (first, last): [e for e in entries if e.span[0] <= first and last <= e.span[1]]
        for first, last in sorted(spans)
        if first <= last
    }


def compare_cells(
    periods: dict[tuple[str, str], list[Entry]], runner: Runner
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores of each cell, and the tests of each ordered pair, in each period."""
    scores, tests = [], []
    for (first, last), entries in periods.items():
        period, lead = f"{first} to {last}", entries[0].cells
        rows = range(lead.stored.months.index(first), lead.stored.months.index(last) + 1)
        batches = lead.stored.batches(rows)
        with runner.stage("Comparing", len(batches)):
            handles = [
                runner.submit(_moments, entries, lead.stored.months[batch], work=1)
                for batch in batches
            ]
            moments = np.hstack([runner.result(handle) for handle in handles])
        sides = {_side(e, name): e for e in entries for name in e.cells.strategies}
        mean = lead.historical_mean[rows.start : rows.stop]
        losses = {side: Losses.of(own, mean) for side, own in zip(sides, moments, strict=True)}
        latent = {side for side, entry in sides.items() if entry.cells.stored.is_latent(side[-1])}
        constant = (side for side, e in sides.items() if side[-1] == e.cells.constant_loadings)
        scores += [(period, *side, *own.scores(), side in latent) for side, own in losses.items()]
        pairs = pair_rows(
            losses, unlisted_mean=UNLISTED, constant_loadings=next(constant, None), latent=latent
        )
        tests += [(period, *ours, *theirs, *values) for ours, theirs, values in pairs]
    return (
        pd.DataFrame(scores, columns=["period", *SIDE, *SCORES, "latent"]),
        pd.DataFrame(tests, columns=["period", *SIDE, *AGAINST, *PAIR_COLUMNS]),
    )


def _side(entry: Entry, strategy: str) -> tuple[str, str, str, str]:
    return entry.run, entry.cells.model, entry.cells.split, strategy


def _moments(entries: Sequence[Entry], months: Sequence[str]) -> np.ndarray:
    """(cell, month, 6) on the stock-months that every cell forecasts."""
    rows = [entry.rows(months[0], len(months)) for entry in entries]
    realized = entries[0].shared(entries[0].cells.stored.read("realized", rows[0]))
    cells = [(i, name) for i, entry in enumerate(entries) for name in entry.cells.strategies]

    @lru_cache(maxsize=max(1, _CACHED_VALUES // realized.size))
    def read(i: int, strategy: str) -> np.ndarray:
        own = entries[i].cells
        return entries[i].shared(own.stored.forecast(own.model, strategy, rows[i]))

    scored = ~np.isnan(realized)
    for cell in cells:
        scored &= ~np.isnan(read(*cell))
    month, asset = np.nonzero(scored)
    returns = realized[scored]
    everyone, moments = Grouping(month, 0, (len(months), 1), returns), []
    for i, strategy in cells:
        own, assets = entries[i].cells, entries[i].assets
        at = month, asset if assets is None else assets[asset]
        left = unexplained_returns(own.stored, own.model, strategy, rows[i], at, returns)
        moments.append(everyone.moments(returns - read(i, strategy)[scored], left)[:, 0])
    return np.stack(moments)


def check_same_returns(first: Entry, second: Entry, assets: np.ndarray) -> None:
    """Refuse two entries whose returns differ in the months and the `assets` that they share."""
    count, months, largest = 0, set(), (-1.0, "", "", 0.0, 0.0)
    for names, ours, theirs in _shared_returns(first, second):
        # A month without any return was still to come when that panel was made.
        both = (~np.isnan(ours).all(axis=1) & ~np.isnan(theirs).all(axis=1))[:, None]
        gap = np.where(np.isnan(ours) == np.isnan(theirs), np.abs(ours - theirs), _SAME_RETURN)
        gap = np.where(both & (gap >= _SAME_RETURN), gap, 0.0)
        count += int(np.count_nonzero(gap))
        months |= {names[row] for row in np.flatnonzero(gap.any(axis=1)).tolist()}
        at = divmod(int(gap.argmax()), gap.shape[1])
        largest = max(largest, (gap[at], names[at[0]], assets[at[1]], ours[at], theirs[at]))
    if count:
        _, month, asset, *values = largest
        a, b = ("missing" if np.isnan(value) else f"{value:.10g}" for value in values)
        raise DataError(
            f"The runs {first.run!r} and {second.run!r} were scored on different returns, so "
            f"their forecasts cannot be compared. The returns differ in {count:,} of their shared "
            f"asset-months, between {min(months)} and {max(months)}. For example, the return of "
            f"{asset!r} in {month} is {a} in the first and {b} in the second. Run both on the "
            "same panel."
        )


def _shared_returns(
    first: Entry, second: Entry
) -> Iterator[tuple[Sequence[str], np.ndarray, np.ndarray]]:
    stored = first.cells.stored
    shared = [i for i, month in enumerate(stored.months) if month in second.cells.stored.months]
    for batch in stored.batches(range(shared[0], shared[-1] + 1)) if shared else ():
        months = stored.months[batch]
        ours, theirs = (
            entry.shared(entry.cells.stored.read("realized", entry.rows(months[0], len(months))))
            for entry in (first, second)
        )
        yield months, ours, theirs
