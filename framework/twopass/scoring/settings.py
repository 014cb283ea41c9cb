"""The settings of scoring. Changing them refits nothing."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from twopass.engine.planning.splits import Period
from twopass.errors import SettingsError, suggest
from twopass.scoring.trading.settings import SUITED_OUTPUTS, Trading
from twopass.settings import Settings

Pair = Annotated[Sequence[str], Field(min_length=2, max_length=2)]


def _as_list_of_periods(value: Any) -> Any:
    """The value as a list of periods, since one pair of months may stand alone."""
    nested = isinstance(value, list | tuple) and all(isinstance(v, list | tuple) for v in value)
    return value if nested else [value]


Periods = Annotated[Sequence[Period], Field(min_length=1), BeforeValidator(_as_list_of_periods)]


class Scoring(Settings):
    """How forecasts are judged.

    Attributes:
        horizons: In months. At h, the target is the mean return of this month and the next h - 1.
        quantiles: Number of portfolios sorted on the forecasts.
        cost: Paid on each unit bought or sold: 0.001 is 10 basis points.
        missing_return: The excess return of a holding whose return turns out to be missing.
        nested: Pairs of strategies, the smaller model first, that get a Clark-West test.
            By default, the pairs that the strategies declare through `Strategy.nests`.
        seed: Of the model confidence set's resampling.
        group_by: Characteristics whose quantiles, month by month, define groups of stocks that
            are scored apart. Market values and categories do so whenever the panel has them.
        n_groups: The number of those quantiles.
        periods: Named periods that are scored apart. Each is a first and a last month, or a
            list of such pairs. Real US panels also get "recessions" and "expansions".
        scores: Your own scores: a list of `Score` objects, "file.py:Class", or dicts of options
            with the key "use"; or a dict from your own names to those.
        trading: Rules of trading, by your own names. Without any, nothing is traded.

    Examples:
        >>> scoring = Scoring(group_by=["size"], periods={"crisis": ["2007-07", "2009-06"]})
    """

    horizons: Sequence[Annotated[int, Field(ge=1)]] = Field(default=(1, 12), min_length=1)
    quantiles: int = Field(default=5, ge=2, le=100)
    cost: float = Field(default=0.0, ge=0, lt=1)
    missing_return: float = Field(default=0.0, ge=-1, le=1)
    nested: Sequence[Pair] | None = None
    seed: int = Field(default=0, ge=0)
    group_by: Sequence[str] = ()
    n_groups: int = Field(default=3, ge=2, le=100)
    periods: Mapping[str, Periods] | None = None
    scores: Sequence[Any] | Mapping[str, Any] = ()
    trading: Mapping[str, Trading] = {}

    @field_validator("trading")
    @classmethod
    def _check_names_of_rules(cls, rules: Mapping[str, Trading]) -> Mapping[str, Trading]:
        for name, trading in rules.items():
            names_another_kind = name in SUITED_OUTPUTS and name != trading.rule
            if names_another_kind and "rule" not in trading.model_fields_set:
                raise ValueError(
                    f"{name!r} is only your name for a rule, which would be {trading.rule!r}. "
                    f'Add rule = "{name}".'
                )
        return rules

    def _check_strategies(self, strategies: Collection[str]) -> None:
        """Raise `SettingsError` if the settings name a strategy that the run does not have."""
        for name in (name for pair in self.nested or () for name in pair):
            if name not in strategies:
                raise SettingsError(
                    f"scoring.nested: there is no strategy {name!r}. {suggest(name, strategies)}"
                )
