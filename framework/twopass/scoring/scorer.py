"""The one door through which every score enters a run.

A scorer declares its tables, measures some months of one strategy's forecasts at a time, turns
those monthly figures into its tables, and says how the report shows them. To add a built-in score,
write such a class in a file of its own, and list it in `built_in.py`. A user's `Score` comes
through the same door, by way of `own.py`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopass.compute.runner import Runner
from twopass.contract.tables import Table
from twopass.engine.by_month import RegroupedPanel
from twopass.run_folder.finished import FinishedForecasts
from twopass.run_folder.forecasts import ScoredCells
from twopass.run_folder.section import Section, Tables
from twopass.scoring.exhibit import Exhibit, Topic
from twopass.scoring.months import StrategyMonths
from twopass.scoring.settings import Scoring

Monthly = Mapping[str, np.ndarray]  # named figures, each with the month as its first axis


@dataclass(frozen=True)
class Measured:
    """What a scorer makes its tables from.

    Attributes:
        figures: For each model and split, what its `measure` found for each strategy, over all the
            test months.
        tables: The tables of the scorers that are listed before it.
        runner: For any further tasks that it needs.
        panel: The whole panel by months, if the run trades.
    """

    forecasts: FinishedForecasts
    figures: Mapping[ScoredCells, Mapping[str, Monthly]]
    tables: Tables
    runner: Runner
    panel: RegroupedPanel | None = None

    def each(self) -> Iterator[tuple[ScoredCells, str, Monthly]]:
        """For each cell: the cells of its model and split, its strategy, and its figures."""
        for cells, by_strategy in self.figures.items():
            for strategy, figures in by_strategy.items():
                yield cells, strategy, figures


class Scorer:
    """One score: its tables, its computation, and its exhibits in the report.

    Attributes:
        tables: The declarations of the tables that `tabulate` returns.
        topic: Where the report shows its `exhibits`. Without one, the report shows the tables as
            they are declared, under "Further tables".
        takes_signals: Whether it measures signals too, each on its own stocks.
    """

    tables: Sequence[Table] = ()
    topic: Topic | None = None
    takes_signals = False

    def __init__(self, scoring: Scoring) -> None:
        self.scoring = scoring

    def characteristics(self) -> Sequence[str]:
        """The panel's characteristics that `measure` reads."""
        return ()

    def extra_entrants(self, cells: ScoredCells) -> Sequence[str]:
        """What is to be measured besides the strategies: `UNLISTED_MEAN`, or nothing."""
        return ()

    def measure(self, months: StrategyMonths) -> Monthly:
        """The figures of some months of one strategy. It runs on a worker."""
        return {}

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        """Its tables, by name. This is the one method that every scorer needs."""
        raise NotImplementedError

    @staticmethod
    def exhibits(section: Section) -> Iterable[Exhibit]:
        """What the report shows of its tables, for one model and split."""
        return ()
