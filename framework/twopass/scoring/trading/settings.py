"""The settings of one rule of trading."""

from collections.abc import Collection, Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from twopass.errors import SettingsError
from twopass.panel.schema import LARGE_COST
from twopass.settings import Settings

SUITED_OUTPUTS = {"optimal": ("forecast",), "sort": ("forecast", "signal"), "weights": ("weight",)}
_RULES_OF_KEY = {
    "volatility": ("optimal",),
    "max_weight": ("optimal",),
    "enter": ("sort",),
    "exit": ("sort",),
    "weights": ("sort",),
    "long_only": ("sort",),
    "neutral": ("optimal", "sort"),
}


class Trading(Settings):
    """A rule that turns a strategy's output into positions, and what trading costs.

    Attributes:
        rule: "optimal" weighs forecasts against risk and costs. "sort" buys the highest forecasts
            or signals and sells the lowest. "weights" trades a strategy's own weights.
        cost: Paid on each unit bought or sold: 0.001 is 10 basis points. "panel" takes each
            stock's own from the panel's `cost`.
        impact: With `wealth`, a further cost. Trading the share x of a stock's daily volume costs
            `impact * x / 2` of the amount traded.
        wealth: The portfolio's capital, in the money of the panel's `daily_volume`.
        volatility: For "optimal", the yearly target: 0.1 is 10%.
        max_weight: For "optimal", the bound on the size of each position.
        enter: For "sort", the share of the stocks at each end that is bought or sold short.
        exit: For "sort", the share within which a position is kept. By default, `enter`.
        weights: For "sort", how the stocks of a leg are weighted.
        long_only: For "sort", sell nothing short.
        neutral: Hold no net position within any of the panel's categories.
        rebalance_every: The months between trades.

    Examples:
        >>> slow = Trading(rule="sort", cost=0.002, enter=0.1, exit=0.3)
    """

    rule: Literal["optimal", "sort", "weights"] = "optimal"
    cost: float | Literal["panel"]
    impact: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    wealth: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    volatility: float = Field(default=0.10, gt=0)
    max_weight: float = Field(default=0.02, gt=0, le=1)
    enter: float = Field(default=0.1, gt=0, le=1)
    exit: float | None = Field(default=None, gt=0, le=1)
    weights: Literal["equal", "market_cap"] = "equal"
    long_only: bool = False
    neutral: bool = False
    rebalance_every: int = Field(default=1, ge=1)

    @model_validator(mode="before")
    @classmethod
    def _require_cost(cls, given: Any) -> Any:
        if isinstance(given, dict) and "cost" not in given:
            raise ValueError(
                "a rule needs a cost, which is paid on each unit bought or sold. Give a decimal, "
                'such as cost = 0.002 for 20 basis points, or "panel" for each stock\'s own.'
            )
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_costs()
        for key, rules in _RULES_OF_KEY.items():
            if self.rule not in rules and getattr(self, key) != Trading.model_fields[key].default:
                raise ValueError(
                    f"{key} means nothing to the rule {self.rule!r}. It is for "
                    f"{' and '.join(map(repr, rules))}."
                )
        if self.volatility > 1:
            raise ValueError(f"volatility = {self.volatility:g} looks like percent: 0.1 is 10%.")
        if self.exit is not None and self.exit < self.enter:
            raise ValueError(
                f"exit = {self.exit:g} lies inside enter = {self.enter:g}, so a stock would be "
                "sold as it is bought. Make exit at least as large as enter."
            )
        if self.enter > 0.5 and not self.long_only:
            raise ValueError("with enter above 0.5, a stock would be both bought and sold short.")
        if self.long_only and self.neutral:
            raise ValueError("a long_only portfolio has net positions, and cannot be neutral.")
        return self

    def _check_costs(self) -> None:
        if self.cost != "panel" and not self.cost >= 0:
            raise ValueError(f"cost must be zero or more, not {self.cost:g}.")
        if self.cost != "panel" and self.cost > LARGE_COST:
            raise ValueError(
                f"cost = {self.cost:g} looks like percent or basis points. Give a decimal: "
                f"{self.cost:g}% is {self.cost / 100:g}, and {self.cost:g} basis points are "
                f"{self.cost / 10_000:g}."
            )
        if (self.impact is None) != (self.wealth is None):
            raise ValueError("impact and wealth go together: give both, or neither.")

    def _check_panel(self, variables: Collection[Any], origin: str) -> None:
        """Raise `SettingsError` unless a panel with these variables has what the rule needs."""
        needs = {
            "cost": ('cost = "panel"', self.cost == "panel"),
            "daily_volume": ("impact", self.impact is not None),
            "category": ("neutral", self.neutral),
            "market_cap": ('weights = "market_cap"', self.weights == "market_cap"),
        }
        for variable, (key, is_needed) in needs.items():
            if is_needed and variable not in variables:
                raise SettingsError(
                    f"{origin}: {key} needs the panel's variable {variable!r}, and it has none. "
                    f"A recipe adds it with the key {variable}."
                )

    def _in_words(self) -> str:
        """The rule and its cost, as a phrase."""
        parts = ["the weights as given"]
        if self.rule == "optimal":
            parts = [f"optimised for {100 * self.volatility:g}% volatility"]
        if self.rule == "sort":
            ends = "top" if self.long_only else "top less bottom"
            parts = [f"the {ends} {100 * self.enter:g}%"]
            if self.exit not in (None, self.enter):
                parts.append(f"kept within {100 * (self.exit or 0):g}%")
            if self.weights == "market_cap":
                parts.append("by market value")
        if self.neutral:
            parts.append("neutral")
        if self.rebalance_every > 1:
            parts.append(f"every {self.rebalance_every} months")
        cost = "each stock's own cost" if self.cost == "panel" else f"{100 * self.cost:g}% a trade"
        impact = f" and the impact of a wealth of {self.wealth:,.0f}" if self.wealth else ""
        return f"{', '.join(parts)}, at {cost}{impact}"


def rules_of(scoring: Mapping[str, Any]) -> dict[str, Trading]:
    """The rules in the settings of scoring, as a run's manifest records them."""
    return {name: Trading(**rule) for name, rule in scoring.get("trading", {}).items()}
