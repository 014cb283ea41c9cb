"""One pass of the risk model over a panel, whose months all the traders of a model then read."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from twopass.engine.blocks import BlockSource
from twopass.engine.by_month import MonthlyPanel, MonthReader
from twopass.run_folder.scratch import Scratch
from twopass.scoring.trading.risk import Risk
from twopass.scoring.trading.risk_model import RiskModel

EQUAL_WEIGHTS = "equal weights"
MINIMUM_VARIANCE = "minimum variance"


@dataclass(frozen=True)
class StoredRisk:
    """Where a model's risks are, and how its test portfolios fared.

    Attributes:
        months: All the panel's, as "YYYY-MM".
        returns, variances: By test portfolio, a number or NaN for each of those months.
    """

    scratch: Scratch
    name: str
    months: list[str]
    returns: dict[str, np.ndarray]
    variances: dict[str, np.ndarray]

    def read(self, time: str) -> tuple[np.ndarray, Risk | None]:
        """The positions of the stocks that the model can forecast in a month, and their risk."""
        arrays = self.scratch.read(f"{self.name}-{time}")
        stocks = arrays.pop("stocks")
        return stocks, Risk(**arrays) if arrays else None


def store_risk(
    wanted: Collection[str], missing_return: float, panel: MonthlyPanel, *blocks: BlockSource
) -> StoredRisk:
    """Run the risk model up to the last of the wanted months, and store those."""
    reader = MonthReader(panel, blocks)
    months = list(map(str, reader.series.time))
    returns, variances = (
        {name: np.full(len(months), np.nan) for name in (EQUAL_WEIGHTS, MINIMUM_VARIANCE)}
        for _ in range(2)
    )
    stored = StoredRisk(panel.scratch, f"risk-{panel.name}", months, returns, variances)
    for row, stocks, risk, realized in _risks(reader, wanted):
        arrays = {"stocks": stocks}
        if risk is not None:
            arrays |= {"loadings": risk.loadings, "own_variances": risk.own_variances}
            tested = {
                EQUAL_WEIGHTS: np.full(len(stocks), 1 / len(stocks)),
                MINIMUM_VARIANCE: risk.minimum_variance_weights(),
            }
            for name, weights in tested.items():
                returns[name][row] = weights @ np.nan_to_num(realized, nan=missing_return)
                variances[name][row] = risk.variance(weights)
        panel.scratch.write(f"{stored.name}-{months[row]}", arrays)
    return stored


def _risks(
    reader: MonthReader, wanted: Collection[str]
) -> Iterator[tuple[int, np.ndarray, Risk | None, np.ndarray]]:
    """For each wanted month: its row, its stocks, their risk, and the returns that followed."""
    names = reader.series.names
    model = RiskModel(
        len(reader.labels), len(names["characteristic_names"]), len(names["category_names"])
    )
    months = list(map(str, reader.series.time))
    for row in range(months.index(max(wanted)) + 1):
        cells = reader.cells_in(row)
        stocks = cells["asset"]
        risk = None
        if len(stocks):
            outlook = model.outlook(stocks, cells["characteristics"], cells.get("category"))
            if months[row] in wanted:
                risk = model.risk(outlook)
            model.learn(outlook, cells["returns"])
        if months[row] in wanted:
            yield row, stocks, risk, cells["returns"]
