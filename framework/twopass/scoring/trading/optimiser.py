"""The portfolio with the highest expected return after costs, within a bound on its risk.

It maximises `mu'w - sum(c |w - w0|) - sum(k (w - w0)^2) / 2`, with no net position in any group of
stocks, no position beyond a bound, and a variance `|L'w|^2 + sum(D w^2)` of at most `s^2`.

Given a price for each factor's exposure, for each group's net position and for the variance, every
weight has a closed form. Those few prices minimise a convex function, the dual, by Newton's method.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from twopass.scoring.trading.risk import Risk

MOST_STEPS = 300
_TOLERANCE = 1e-9  # of each constraint, as a share of the target volatility
_LEAST_AVERSION = 1e-7  # at this share of the largest gain, risk only breaks ties
_HALVINGS = 60


@dataclass(frozen=True, kw_only=True)
class Problem:
    """One month's choice among n stocks.

    Attributes:
        expected: (n,), the forecasts.
        held: (n,), the weights before trading.
        cost: (n,), paid on each unit traded.
        impact: (n,), twice the further cost of trading one unit. All are 0, or all are positive.
        volatility: The highest standard deviation of the month's return.
        group: (n,), each stock's group, counted from 0 without gaps.
    """

    expected: np.ndarray
    held: np.ndarray
    cost: np.ndarray
    impact: np.ndarray
    risk: Risk
    volatility: float
    max_weight: float
    group: np.ndarray

    def by_group(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values)


class Solution(NamedTuple):
    """Weights that meet every constraint. They are the best only if the search `converged`."""

    weights: np.ndarray
    converged: bool


def optimise(problem: Problem) -> Solution:
    """Solve the problem, exactly where the bound on the risk is slack."""
    riskiest = _without_risk_or_impact(problem) if not problem.impact.any() else None
    if riskiest is not None and problem.risk.variance(riskiest) <= problem.volatility**2:
        return Solution(riskiest, converged=True)
    point = _starting_point(problem)
    least_aversion = _least_aversion(problem)
    damping = 1e-3
    for _ in range(MOST_STEPS):
        is_slack = point.aversion <= least_aversion and point.slope_in_aversion > 0
        if point.violation(is_slack=is_slack) <= _TOLERANCE:
            return Solution(point.weights, converged=True)
        direction = _newton_direction(point, damping, with_aversion=True)
        if point.aversion <= least_aversion and direction.aversion < 0:
            direction = _newton_direction(point, damping, with_aversion=False)
        point, was_cut = _line_search(point, direction, least_aversion)
        damping = min(3 * damping, 1.0) if was_cut else max(damping / 10, 1e-14)
    return Solution(_made_feasible(problem, point.weights), converged=False)


class _Prices(NamedTuple):
    """The dual's variables, or a direction among them. `aversion` is twice the variance's price."""

    factors: np.ndarray
    groups: np.ndarray
    aversion: float


class _Point:
    """The best weights at some prices, and the dual's value and slopes there."""

    def __init__(self, problem: Problem, prices: _Prices) -> None:
        self.problem = problem
        self.prices = prices
        self.aversion = prices.aversion
        risk = problem.risk
        own_risk = self.aversion * risk.own_variances
        self.gains = (
            problem.expected - risk.loadings @ prices.factors - prices.groups[problem.group]
        )
        self.responses = 1 / (own_risk + problem.impact)
        pull = self.gains - own_risk * problem.held
        beyond_cost = pull - np.clip(pull, -problem.cost, problem.cost)
        unbounded = problem.held + beyond_cost * self.responses
        self.weights = np.clip(unbounded, -problem.max_weight, problem.max_weight)
        self.is_free = (np.abs(pull) >= problem.cost) & (self.weights == unbounded)
        self.own_variance = float(risk.own_variances @ self.weights**2)
        self.exposures = prices.factors / self.aversion  # those that the prices imply
        self.slope_in_aversion = float(
            (problem.volatility**2 - self.own_variance - self.exposures @ self.exposures) / 2
        )

    @cached_property
    def value(self) -> float:
        problem = self.problem
        trades = self.weights - problem.held
        costs = problem.cost @ np.abs(trades) + problem.impact @ trades**2 / 2
        room = problem.volatility**2 - self.own_variance + self.exposures @ self.exposures
        return float(self.gains @ self.weights - costs + self.aversion * room / 2)

    @cached_property
    def slopes(self) -> _Prices:
        exposures = self.weights @ self.problem.risk.loadings
        net_positions = self.problem.by_group(self.weights)
        return _Prices(self.exposures - exposures, -net_positions, self.slope_in_aversion)

    def slope_along(self, direction: _Prices) -> float:
        slopes = self.slopes
        of_constraints = slopes.factors @ direction.factors + slopes.groups @ direction.groups
        return float(of_constraints + slopes.aversion * direction.aversion)

    def violation(self, *, is_slack: bool) -> float:
        """How far the weights are from meeting the constraints with equality."""
        volatility = self.problem.volatility
        of_variance = 0 if is_slack else self.slope_in_aversion / volatility
        slopes = np.concatenate([self.slopes.factors, self.slopes.groups, [of_variance]])
        return float(np.abs(slopes).max() / volatility)


def _starting_point(problem: Problem) -> _Point:
    """The prices that would be right without factors, costs and bounds."""
    precisions = 1 / problem.risk.own_variances
    groups = problem.by_group(precisions * problem.expected) / problem.by_group(precisions)
    gains = problem.expected - groups[problem.group]
    aversion = np.sqrt(precisions @ gains**2) / problem.volatility
    factors = np.zeros(problem.risk.loadings.shape[1])
    return _Point(problem, _Prices(factors, groups, max(aversion, _least_aversion(problem))))


def _least_aversion(problem: Problem) -> float:
    stakes = np.ptp(problem.expected) + problem.cost.mean()
    stakes += problem.impact.mean() * np.abs(problem.held).mean()
    return float(_LEAST_AVERSION * stakes / problem.volatility)


def _newton_direction(point: _Point, damping: float, *, with_aversion: bool) -> _Prices:
    """Newton's step. With `damping`, a little of each stock counts as free to trade."""
    problem = point.problem
    risk = problem.risk
    n_factors = risk.loadings.shape[1]
    free = np.flatnonzero(point.is_free)
    own_risks = risk.own_variances * point.weights
    columns = np.column_stack([risk.loadings[free], own_risks[free]])
    weighted = columns * point.responses[free, None]
    hessian = weighted.T @ columns
    exposures = np.column_stack([np.eye(n_factors), -point.exposures])
    hessian += exposures.T @ exposures / point.aversion
    diagonal = np.append(
        point.responses @ risk.squared_loadings,
        point.responses @ own_risks**2 + problem.volatility**2 / point.aversion,
    )
    hessian[np.diag_indices_from(hessian)] += damping * diagonal

    # No stock is in two groups, so their prices drop out without a matrix of all groups.
    of_groups = problem.by_group(point.responses * (point.is_free + damping))
    across = _sums_by_group(weighted, problem.group[free], len(of_groups))
    scaled = across / of_groups[:, None]
    hessian -= scaled.T @ across
    slopes = np.append(point.slopes.factors, point.slope_in_aversion) - point.slopes.groups @ scaled
    moving = slice(n_factors + with_aversion)
    step = np.zeros(n_factors + 1)
    step[moving] = -np.linalg.solve(hessian[moving, moving], slopes[moving])
    return _Prices(step[:-1], -point.slopes.groups / of_groups - scaled @ step, step[-1])


def _sums_by_group(rows: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    if n_groups == 1:
        return np.asarray(rows.sum(axis=0, keepdims=True))
    width = rows.shape[1]
    places = group[:, None] * width + np.arange(width)
    return np.bincount(places.ravel(), rows.ravel(), n_groups * width).reshape(n_groups, width)


def _line_search(start: _Point, direction: _Prices, least_aversion: float) -> tuple[_Point, bool]:
    """A lower point in that direction, and whether the full step overshot."""
    prices = start.prices
    lowest = max(prices.aversion / 5, least_aversion)
    longest = 1.0
    if prices.aversion + direction.aversion < lowest:
        longest = (lowest - prices.aversion) / direction.aversion
    first_slope = start.slope_along(direction)
    rounding = 1e-14 * float(np.abs(start.gains) @ np.abs(start.weights) + abs(start.value))
    length = longest
    for _ in range(_HALVINGS):
        moved = _Prices(
            prices.factors + length * direction.factors,
            prices.groups + length * direction.groups,
            lowest if length == longest < 1 else prices.aversion + length * direction.aversion,
        )
        point = _Point(start.problem, moved)
        slope = point.slope_along(direction)
        has_fallen = point.value <= start.value + 0.1 * length * first_slope + rounding
        if slope <= 0 or (has_fallen and slope <= -first_slope / 2):
            break
        length *= np.clip(first_slope / (first_slope - slope), 0.05, 0.7)
    return point, length < longest


def _without_risk_or_impact(problem: Problem) -> np.ndarray:
    """The best weights if risk is free. Stocks that tie at the margin share what is left.

    All start short by the bound. Each can be raised to its holding, which saves its cost, and on to
    the upper bound, which pays it. A group takes its best such moves until it has no net position.
    """
    bound = problem.max_weight
    held = np.clip(problem.held, -bound, bound)
    gains = np.concatenate([problem.expected + problem.cost, problem.expected - problem.cost])
    lengths = np.concatenate([held + bound, bound - held])
    group = np.tile(problem.group, 2)
    order = np.argsort(-gains)
    if group.any():
        order = order[np.argsort(group[order], kind="stable")]
    sizes = np.bincount(problem.group)
    starts = 2 * (np.cumsum(sizes) - sizes)
    needed = bound * sizes
    last_moves = np.searchsorted(np.cumsum(lengths[order]), bound * starts + needed)
    margin = gains[order[last_moves]][group]
    taken = lengths * (gains > margin)
    tied = lengths * (gains == margin)
    share = (needed - np.bincount(group, taken)) / np.bincount(group, tied)
    raised, further = np.split((gains > margin) + (gains == margin) * share[group], 2)
    return np.asarray(held - (1 - raised) * (held + bound) + further * (bound - held))


def _made_feasible(problem: Problem, weights: np.ndarray) -> np.ndarray:
    """The weights, with each group's larger leg and then all scaled down as far as is needed."""
    longs = problem.by_group(np.maximum(weights, 0))[problem.group]
    shorts = problem.by_group(np.maximum(-weights, 0))[problem.group]
    own_leg = np.where(weights > 0, longs, shorts)
    weights = weights * np.minimum(longs, shorts) / np.where(own_leg > 0, own_leg, 1)
    volatility = np.sqrt(problem.risk.variance(weights))
    return np.asarray(weights * problem.volatility / max(volatility, problem.volatility))
