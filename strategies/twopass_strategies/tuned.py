"""Choosing options without looking at the test period."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

from pydantic import model_validator

from twopass import SettingsError, Strategy, TuningStrategy, sweep


class Tuned(TuningStrategy):
    """The best of several strategies or options, chosen at each refit inside its window.

    Attributes:
        strategy: A strategy as a campaign lists it, or a list of them.
        grid: A list of values for each option to choose. A key such as "parameters.max_depth"
            reaches inside an option. With a list of strategies it may be left out.
        validation: The last so many months of each training window score the candidates.
        loss: "cross-section" is the variance of a month's errors across assets, "total" their mean
            square, "timing" the square of their mean, and "loadings" the mean square of the
            returns that the loadings and the realised factors leave unexplained.

    Examples:
        >>> list(Tuned(strategy="aogl", grid={"criterion": ["aic", "bic"]}).candidates())
        ['aogl(criterion=aic)', 'aogl(criterion=bic)']
    """

    name: ClassVar[str] = "tuned"
    strategy: Any
    grid: Mapping[str, Any] | None = None

    def candidates(self) -> Mapping[str, Strategy]:
        return self._candidates

    @model_validator(mode="after")
    def _has_candidates(self) -> Self:
        """Build the candidates now, so that a mistake shows at once.

        Files are then also found beside the campaign, which is being read.
        """
        if not self._candidates:
            raise SettingsError("strategy is an empty list, so there is nothing to choose from.")
        return self

    @cached_property
    def _candidates(self) -> dict[str, Strategy]:
        is_list = isinstance(self.strategy, list | tuple)
        if self.grid is None and not is_list and "sweep" not in _keys(self.strategy):
            raise SettingsError("give a grid of options, or a list of strategies to choose from.")
        candidates: dict[str, Strategy] = {}
        for number, given in enumerate(self.strategy if is_list else [self.strategy], 1):
            grid = self.grid
            if "sweep" in _keys(given):  # a grid of its own
                grid = {**(grid or {}), **given["sweep"]}
                given = {key: value for key, value in given.items() if key != "sweep"}
            for label, strategy in sweep(given, grid).items():
                candidates[f"{label} #{number}" if label in candidates else label] = strategy
        return candidates


def _keys(given: object) -> list[str]:
    return list(given) if isinstance(given, Mapping) else []
