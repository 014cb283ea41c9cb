"""The rank correlations by which signals are compared across models, splits and runs."""

from collections.abc import Sequence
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
    universes = [
        (period, entry, universe)
        for period, entries in periods.items()
        if any(entry.cells.signals for entry in entries)
        for entry in entries
        for universe in (entry.cells.strategies, *([name] for name in entry.cells.signals))
        if universe
    ]
    if not universes:
        return pd.DataFrame(columns=_COLUMNS)
    with runner.stage("Ranking", len(universes)):
        handles = [runner.submit(_rows, *arguments, work=1) for arguments in universes]
        rows = [row for handle in handles for row in runner.result(handle)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _rows(
    period: tuple[str, str], entry: ComparedCells, universe: Sequence[str]
) -> list[dict[str, Any]]:
    """A row for each of some strategies that are ranked on the same stocks."""
    cells = entry.cells
    first, last = map(cells.stored.months.index, period)
    batches = cells.stored.batches(range(first, last + 1))
    n, *correlations = np.vstack([_measure(cells, rows, universe) for rows in batches]).T
    return [
        {
            "period": " to ".join(period),
            **vars(entry.contender(name)),
            "output": cells.others.get(name, FORECAST),
            "n": int(n.sum()),
            "n_months": np.count_nonzero(~np.isnan(monthly)),
            "rank_correlation": pd.Series(monthly).mean(),
        }
        for name, monthly in zip(universe, correlations, strict=True)
    ]


def _measure(cells: ScoredCells, rows: slice, universe: Sequence[str]) -> np.ndarray:
    """A row for each month: the number of stocks, and then each strategy's rank correlation."""
    shared = Months(cells, rows, universe)
    correlations = [StrategyMonths(shared, name).rank_correlation for name in universe]
    return np.column_stack([shared.scored.sum(axis=1), *correlations])[shared.n_before :]
