"""Choosing among a tuning strategy's candidates, by their losses on the validation months."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from twopass.engine.forecasting.stage import BlockResult
from twopass.engine.planning.jobs import Choice
from twopass.plugins.calls import Failure

_TIE = 1e-12  # relative; closer losses differ by rounding, which must not choose


@dataclass(frozen=True)
class Decision:
    """Each candidate's loss, or why it has none. `winner` is None if no candidate has one."""

    losses: Mapping[str, float]
    problems: Mapping[str, str]
    winner: str | None


def validation_sums(block: BlockResult) -> np.ndarray:
    """(candidate, 5, month), on the assets that all candidates forecast.

    The five are the number of assets, the sums of the errors, of their squares and of the squares
    that the loadings leave, and the number of the candidate's own forecasts.
    """
    made = [pieces[0] for pieces in block.pieces.values()]
    if not made:
        return np.zeros(0)
    returns = block.sample.returns[made[0].rows]
    errors = np.array([returns - forecasts.forecast for forecasts in made])
    scored = ~np.isnan(errors).any(axis=0)
    left = [
        returns - forecasts.explained(block.sample.factors)
        if not series[0][0].n_latent
        else returns * np.nan
        for forecasts, series in zip(made, block.series.values(), strict=True)
    ]
    terms = np.ones_like(errors), errors, errors**2, np.square(left)
    sums = [np.where(scored, term, 0.0).sum(axis=2) for term in terms]
    return np.stack([*sums, (~np.isnan(errors)).sum(axis=2)], axis=1)


def without_forecasts(names: list[str], sums: np.ndarray) -> dict[str, Failure]:
    """The candidates that would leave no asset for the others to be scored on."""
    silent = Failure("It made no forecast in the validation months.")
    return {name: silent for name, own in zip(names, sums, strict=True) if not own[4].any()}


def decide(choice: Choice, sums: np.ndarray, failures: Mapping[str, Failure]) -> Decision:
    """`sums` has the candidates that did not fail. Each month has the same say in a loss."""
    problems = {name: failure.message for name, failure in failures.items()}
    losses, kind = {}, choice.plugin.strategy.loss
    for name, own in zip((n for n in choice.trials if n not in failures), sums, strict=True):
        if not (months := own[0] > 0).any():
            problems[name] = "No asset has a return and every candidate's forecast."
            continue
        mean, square, left = own[1:4, months] / own[0, months]
        monthly = {"cross-section": square - mean**2, "total": square, "timing": mean**2}
        if np.isnan(loss := float(np.mean(monthly.get(kind, left)))):
            problems[name] = "It returns no loadings."
        else:
            losses[name] = loss
    best = min(losses.values(), default=np.nan)
    winner = next((name for name, loss in losses.items() if loss <= best + _TIE * abs(best)), None)
    return Decision(losses, problems, winner)
