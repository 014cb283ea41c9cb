"""A score of the user's own, and the month that it is shown."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from twopass.contract.options import Options


@dataclass(frozen=True, kw_only=True)
class CrossSection:
    """One strategy's forecasts for one month, beside the returns that followed.

    It holds the n stocks that every strategy forecast and that have a return. All arrays are
    read-only.

    Attributes:
        time: The month, a `datetime64[M]`.
        assets: (n,), labels.
        forecast: (n,), expected excess returns, in decimals.
        returns: (n,), realised excess returns, in decimals.
        historical_mean: The benchmark's forecast, which is the same for every stock.
        market_cap: (n,), at the end of the month before; None if the panel has none.
        category: (n,), labels, with "" where there is none; None if the panel has none.
        characteristics: The (n,) values of each characteristic that the score lists, by name.

    Examples:
        >>> def measure(self, month):
        ...     return np.abs(month.returns - month.forecast).mean()
    """

    time: np.datetime64
    assets: np.ndarray
    forecast: np.ndarray
    returns: np.ndarray
    historical_mean: float
    market_cap: np.ndarray | None
    category: np.ndarray | None
    characteristics: Mapping[str, np.ndarray]

    def __post_init__(self) -> None:
        for value in (*vars(self).values(), *self.characteristics.values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False


class Score(Options):
    """A measure of forecasts of your own, which twopass takes of each strategy in each month.

    List it in `Scoring.scores`. The run then has the tables `<name>`, with the means over the
    months, and `<name>_monthly`. The first line of the class's docstring describes it in the
    report. Its options are annotated class attributes, as a strategy's are.

    Examples:
        >>> class AbsoluteError(Score):
        ...     columns = {"error": "return"}
        ...     better = "lower"
        ...
        ...     def measure(self, month):
        ...         return np.abs(month.returns - month.forecast).mean()
    """

    name: ClassVar[str]
    """The name of its tables, unless the user gives another. By default, the class's name in lower
    case, with underscores between its words."""

    columns: ClassVar[Mapping[str, str]] = {"value": "ratio"}
    """The unit of each number that it measures, such as "ratio", "return" or "percent"."""

    better: ClassVar[Literal["higher", "lower"] | None] = None
    """Which way its first column is better. Setting it asks for the verdict's tests between the
    strategies, in the table `<name>_comparisons`."""

    characteristics: Sequence[str] = ()
    """The panel's characteristics that `measure` needs."""

    @abstractmethod
    def measure(self, month: CrossSection) -> float | Mapping[str, float]:
        """The month's number for each column, by name. A single column's may stand alone.

        NaN leaves the month out.
        """
