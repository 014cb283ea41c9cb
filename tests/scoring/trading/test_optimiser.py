"""The optimiser against cvxpy."""

from dataclasses import replace

import numpy as np
import pytest

from experiments.benchmarks.optimiser import objective, seeded_problem, solved_by_cvxpy
from twopass.scoring.trading import optimiser


def check_feasible(problem, weights):
    assert np.abs(problem.by_group(weights)).max() < 1e-9
    assert np.abs(weights).max() <= problem.max_weight + 1e-15
    assert np.sqrt(problem.risk.variance(weights)) <= problem.volatility * (1 + 1e-7)


def check_optimal(problem, *, is_unique=True):
    weights, converged = optimiser.optimise(problem)
    assert converged
    check_feasible(problem, weights)
    theirs = solved_by_cvxpy(problem, "CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert objective(problem, weights) == pytest.approx(objective(problem, theirs), abs=2e-8)
    if is_unique:
        np.testing.assert_allclose(weights, theirs, atol=5e-5)
    return np.sqrt(problem.risk.variance(weights)) / problem.volatility


@pytest.mark.parametrize("n_groups", [1, 7])
@pytest.mark.parametrize("impact", [0, 0.05])
@pytest.mark.parametrize(("volatility", "binds"), [(0.01, True), (2.0, False)])
@pytest.mark.parametrize("seed", range(2))
def test_it_agrees_with_cvxpy(seed, volatility, binds, impact, n_groups):
    problem = seeded_problem(seed, 120, 5, impact=impact, n_groups=n_groups)
    used = check_optimal(replace(problem, volatility=volatility))
    assert used == pytest.approx(1, abs=1e-7) if binds else used < 0.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "change",
    [
        lambda p: {"cost": 0 * p.cost},
        lambda p: {"cost": 30 * p.cost},
        lambda p: {"cost": 30 * p.cost, "held": 0 * p.held},
        lambda p: {"held": 5 * p.held + 0.01},
        lambda p: {"expected": p.expected.round(2), "cost": 0 * p.cost + 0.002},
        lambda p: {"expected": 1e-4 * p.expected},
        lambda p: {"max_weight": 1.0},
        lambda p: {"group": np.minimum(np.arange(len(p.group)), 30)},
    ],
    ids=["free", "dear", "idle", "beyond", "tied", "faint", "unbounded", "alone"],
)
def test_awkward_problems(seed, change):
    problem = replace(seeded_problem(seed, 80, 4), volatility=0.005 * (1 + seed))
    check_optimal(replace(problem, **change(problem)), is_unique=False)


def test_a_wild_forecast_only_takes_its_stock_to_the_bound():
    problem = replace(seeded_problem(0, 80, 4), volatility=0.01)
    found = []
    for size in (1.0, 1e6):
        expected = np.concatenate([[size], problem.expected[1:]])
        weights, converged = optimiser.optimise(replace(problem, expected=expected))
        assert converged and weights[0] == problem.max_weight
        found.append(weights)
    np.testing.assert_allclose(*found, atol=1e-7)


def test_a_search_that_is_cut_short_says_so_and_meets_the_constraints(monkeypatch):
    monkeypatch.setattr(optimiser, "MOST_STEPS", 1)
    problem = replace(seeded_problem(0, 120, 5, n_groups=3), volatility=0.01)
    weights, converged = optimiser.optimise(problem)
    assert not converged and weights.any()
    check_feasible(problem, weights)
