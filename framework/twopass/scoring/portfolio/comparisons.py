"""Tables of tests between strategies, on the common universe."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from twopass.contract.strategies import Strategy
from twopass.errors import SettingsError, suggest
from twopass.scoring.portfolio.metrics import CELL, each_series, targets
from twopass.scoring.settings import Scoring
from twopass.scoring.statistics import significance
from twopass.two_pass.strategy import TwoPass

ENOUGH_YEARS = 15  # of non-overlapping targets; below it, the tests have little power
_SAME = 1e-13  # forecasts this close differ by rounding alone

_TEST_COLUMNS = [
    *CELL, "against", "horizon", "test", "n", "mean_difference", "statistic", "p_value_textbook",
    "kernel", "lags", "fixed_b_statistic", "df", "p_value", "few_years",
]  # fmt: skip
_SET_COLUMNS = [
    *CELL, "horizon", "n", "p_value_textbook", "block_length", "df", "p_value", "in_set",
    "few_years",
]  # fmt: skip
SET_LEVEL = 0.1


def nested_pairs(strategies: Mapping[str, Strategy], scoring: Scoring) -> list[tuple[str, str]]:
    """The user's; or else the pairs of two-pass strategies of which one restricts the other."""
    if scoring.nested is not None:
        for name in (name for pair in scoring.nested for name in pair):
            if name not in strategies:
                raise SettingsError(
                    f"scoring.nested: there is no strategy {name!r}. {suggest(name, strategies)}"
                )
        return [(small, large) for small, large in scoring.nested]
    models = {
        name: s
        for name, s in strategies.items()
        if isinstance(s, TwoPass)
        and type(s).forecast is TwoPass.forecast
        and s.forecast_from == "intercept"
    }
    return [(a, b) for a in models for b in models if _restricts(models[a], models[b])]


def _restricts(small: TwoPass, large: TwoPass) -> bool:
    """If both move the factor means, they must aim at the same ones, or neither holds the other."""
    moving = _moving_parts(small)
    alike = "means" not in moving or _kind_of_means(small) == _kind_of_means(large)
    return moving < _moving_parts(large) and alike


def _kind_of_means(strategy: TwoPass) -> tuple[object, ...]:
    estimator = "ols" if strategy.factor_means == "lasso" else strategy.factor_means
    return estimator, strategy.shrinkage, set(strategy.floor), strategy.clip_instruments


def _moving_parts(strategy: TwoPass) -> set[str]:
    parts = {"loadings": strategy.conditional, "means": strategy.factor_means != "mean"}
    return {part for part, moves in parts.items() if moves}


def separate_targets(n: int, horizon: int) -> int:
    """How many of n targets in a row do not overlap: the first, and every h-th after it."""
    return -(-n // horizon)


def comparison_tables(
    portfolio: pd.DataFrame, nested: Sequence[tuple[str, str]], scoring: Scoring
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Pairwise tests and model confidence sets. In-sample splits get none."""
    tests, sets = [], []
    chosen = portfolio[(portfolio["universe"] == "common") & ~portfolio["in_sample"]]
    realized, forecast = chosen[["realized", "forecast"]].to_numpy(dtype=float).T
    sections: dict[tuple[str, ...], dict[str, np.ndarray]] = {}
    for (model, split, strategy, _), rows in each_series(chosen):
        sections.setdefault((model, split), {})[strategy] = rows
    for key, series in sections.items():
        for horizon in sorted(set(scoring.horizons)):
            target = targets(realized[next(iter(series.values()))], horizon)
            scored = np.flatnonzero(~np.isnan(target))
            if len(series) < 2 or len(scored) == 0:
                continue
            target = target[scored]
            forecasts = {name: forecast[rows[scored]] for name, rows in series.items()}
            few = separate_targets(len(target), horizon) < ENOUGH_YEARS
            tests += [(*key, *row, few) for row in _pairs(target, forecasts, nested, horizon)]
            sets += [(*key, *row, few) for row in _set(target, forecasts, horizon, scoring.seed)]
    return pd.DataFrame(tests, columns=_TEST_COLUMNS), pd.DataFrame(sets, columns=_SET_COLUMNS)


def _pairs(
    target: np.ndarray,
    forecasts: Mapping[str, np.ndarray],
    nested: Sequence[tuple[str, str]],
    horizon: int,
) -> Iterator[tuple]:
    """A positive difference favours `strategy` over `against`."""
    pairs = [("diebold-mariano", a, b) for a, b in combinations(forecasts, 2)]
    pairs += [("clark-west", b, a) for a, b in nested if a in forecasts and b in forecasts]
    for test, name, against in pairs:
        ours, theirs = forecasts[name], forecasts[against]
        if np.abs(ours - theirs).max() < _SAME:
            ours = theirs
        if one_sided := test == "clark-west":
            differences = significance.clark_west_differences(target, theirs, ours)
            textbook = significance.clark_west(differences, horizon)
        else:
            differences = (target - theirs) ** 2 - (target - ours) ** 2
            textbook = significance.diebold_mariano(differences, horizon)
        yield (
            *(
                name,
                against,
                horizon,
                test,
                len(target),
                differences.mean(),
                *textbook,
                horizon - 1,
            ),
            significance.fixed_b_statistic(differences, horizon),
            significance.degrees_of_freedom(len(target), horizon),
            significance.fixed_b_p_value(differences, horizon, one_sided=one_sided),
        )


def _set(
    target: np.ndarray, forecasts: Mapping[str, np.ndarray], horizon: int, seed: int
) -> Iterator[tuple]:
    n, df = len(target), significance.degrees_of_freedom(len(target), horizon)
    if df < 1:
        return
    # Equal forecasts stand or fall together.
    twin = {
        name: next(k for k in sorted(forecasts) if np.abs(forecasts[k] - values).max() < _SAME)
        for name, values in forecasts.items()
    }
    distinct = sorted(set(twin.values()))
    losses = np.column_stack([(target - forecasts[name]) ** 2 for name in distinct])
    textbook = fixed_b = np.ones(1)
    if len(distinct) > 1:
        textbook = significance.confidence_set_bootstrap(losses, horizon, seed)
        fixed_b = significance.confidence_set_fixed_b(losses, horizon, seed)
    for name in forecasts:
        i, length = distinct.index(twin[name]), significance.block_length(n, horizon)
        yield name, horizon, n, textbook[i], length, df, fixed_b[i], bool(fixed_b[i] >= SET_LEVEL)
