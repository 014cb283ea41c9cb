"""The settings of scoring. Changing them refits nothing."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from twopass.settings import Settings

Pair = Annotated[Sequence[str], Field(min_length=2, max_length=2)]


class Scoring(Settings):
    """How forecasts are judged.

    Attributes:
        horizons: In months. At h, the target is the mean return of this month and the next h - 1.
        quantiles: Number of portfolios sorted on the forecasts.
        cost: Paid on each unit bought or sold: 0.001 is 10 basis points.
        missing_return: The excess return of a holding whose return turns out to be missing.
        nested: Pairs of strategies, the smaller model first, that get a Clark-West test.
            By default, the nested pairs among the built-in strategies.
        seed: Of the model confidence set's resampling.
    """

    horizons: Sequence[Annotated[int, Field(ge=1)]] = Field(default=(1, 12), min_length=1)
    quantiles: int = Field(default=5, ge=2, le=100)
    cost: float = Field(default=0.0, ge=0, lt=1)
    missing_return: float = Field(default=0.0, ge=-1, le=1)
    nested: Sequence[Pair] | None = None
    seed: int = Field(default=0, ge=0)
