"""The rank correlations by which signals are compared across models, splits and runs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.compute.runner import Runner
from twopass.contract.outputs import FORECAST
from twopass.run_folder.forecasts import ScoredCells
from twopass.scoring.months import Months, StrategyMonths
from twopass.scoring.stocks.across import ComparedCells, Periods

_COLUMNS = [
    "period",
    "run",
    "model",
    "split",
    "strategy",
    "output",
    "n",
    "n_months",
    "rank_correlation",
]


def rank_correlations(periods: Periods, runner: Runner) -> pd.DataFrame:
    """Each signal's and each forecast's mean rank correlation, in the periods that have a signal.

    A signal is on its own stocks, and forecasts on the common universe of their model and split.
    """
    rows = [
        {"period": f"{first} to {last}", **row}
        for (first, last), entries in periods.items()
        if any(entry.cells.signals for entry in entries)
        for entry in entries
        for row in _rows(entry, first, last, runner)
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _rows(entry: ComparedCells, first: str, last: str, runner: Runner) -> Iterator[dict[str, Any]]:
    cells = entry.cells
    months = cells.stored.months
    batches = cells.stored.batches(range(months.index(first), months.index(last) + 1))
    for universe in filter(None, [cells.strategies, *([name] for name in cells.signals)]):
        with runner.stage("Ranking", len(batches)):
            handles = [runner.submit(_measure, cells, rows, universe, work=1) for rows in batches]
            figures = pd.DataFrame(np.vstack([runner.result(handle) for handle in handles]))
        for column, name in enumerate(universe, 1):
            yield {
                **vars(entry.contender(name)),
                "output": cells.others.get(name, FORECAST),
                "n": int(figures[0].sum()),
                "n_months": figures[column].count(),
                "rank_correlation": figures[column].mean(),
            }


def _measure(cells: ScoredCells, rows: slice, universe: Sequence[str]) -> np.ndarray:
    """A row for each month: the number of stocks, and then each strategy's rank correlation."""
    shared = Months(cells, rows, universe)
    correlations = [StrategyMonths(shared, name).rank_correlation for name in universe]
    return np.column_stack([shared.scored.sum(axis=1), *correlations])[shared.n_before :]
