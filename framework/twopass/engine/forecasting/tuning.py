"""Choosing among a tuning strategy's candidates, by their losses on the validation months."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from twopass.engine.forecasting.stage import BlockForecasts
from twopass.engine.planning.jobs import Choice
from twopass.plugins.calls import Failure

_TIE = 1e-12  # relative; closer losses differ by rounding, which must not choose


@dataclass(frozen=True)
class Decision:
    """Each candidate's loss, or why it has none. `winner` is None if no candidate has one."""

    losses: Mapping[str, float]
    problems: Mapping[str, str]
    winner: str | None


@dataclass(frozen=True)
class ValidationSums:
    """One candidate's (month,) sums, over the assets that all candidates forecast.

    Attributes:
        n: The number of those assets that have a return.
        errors, squares: The sums of their errors, and of the squares of those.
        unexplained: The sum of the squared returns that the loadings leave.
        n_own: The number of assets with a return that this candidate forecasts.
    """

    n: np.ndarray
    errors: np.ndarray
    squares: np.ndarray
    unexplained: np.ndarray
    n_own: np.ndarray

    def __add__(self, other: "ValidationSums") -> "ValidationSums":
        return ValidationSums(**{name: own + vars(other)[name] for name, own in vars(self).items()})

    def loss(self, kind: str) -> float:
        """The mean of the monthly losses, so that each month has the same say."""
        months = self.n > 0
        mean = self.errors[months] / self.n[months]
        square = self.squares[months] / self.n[months]
        monthly = {
            "cross-section": square - mean**2,
            "total": square,
            "timing": mean**2,
            "loadings": self.unexplained[months] / self.n[months],
        }
        return float(np.mean(monthly[kind]))


def validation_sums(block: BlockForecasts) -> np.ndarray:
    """One block's `ValidationSums` for each candidate, in an array so that blocks add up."""
    sums = np.empty(len(block.pieces), dtype=object)
    if not block.pieces:
        return sums
    made = {name: pieces[0] for name, pieces in block.pieces.items()}
    returns = block.sample.returns[next(iter(made.values())).rows]
    errors = {name: returns - forecasts.get("forecast") for name, forecasts in made.items()}
    scored = ~np.isnan(list(errors.values())).any(axis=0)

    def by_month(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.where(scored, values, 0.0).sum(axis=1))

    for index, (name, forecasts) in enumerate(made.items()):
        is_latent = block.stints[name][0].forecaster.n_latent > 0
        explained = np.nan if is_latent else forecasts.explained(block.sample.factors)
        sums[index] = ValidationSums(
            n=scored.sum(axis=1),
            errors=by_month(errors[name]),
            squares=by_month(errors[name] ** 2),
            unexplained=by_month((returns - explained) ** 2),
            n_own=(~np.isnan(errors[name])).sum(axis=1),
        )
    return sums


def without_forecasts(sums: Mapping[str, ValidationSums]) -> dict[str, Failure]:
    """The candidates that would leave no asset for the others to be scored on."""
    silent = Failure("It made no forecast in the validation months.")
    return {name: silent for name, own in sums.items() if not own.n_own.any()}


def decide(
    choice: Choice, sums: Mapping[str, ValidationSums], failures: Mapping[str, Failure]
) -> Decision:
    """Choose the first candidate with the least loss. `sums` has those that did not fail."""
    problems = {name: failure.message for name, failure in failures.items()}
    losses = {}
    for name, own in sums.items():
        if not own.n.any():
            problems[name] = "No asset has a return and every candidate's forecast."
        elif np.isnan(loss := own.loss(choice.plugin.strategy.loss)):
            problems[name] = "It returns no loadings."
        else:
            losses[name] = loss
    best = min(losses.values(), default=np.nan)
    winner = next((name for name, loss in losses.items() if loss <= best + _TIE * abs(best)), None)
    return Decision(losses, problems, winner)
