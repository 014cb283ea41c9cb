"""The optimiser of the rule "optimal" against cvxpy's solvers, on 3,000 stocks and 20 factors.

Each of cvxpy's solvers runs at its defaults, and is timed by its own clock, so that building the
problem does not count against it.
"""

import argparse
import time
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from experiments.benchmarks.commands import Row
from twopass.scoring.trading.optimiser import Problem, optimise
from twopass.scoring.trading.risk import Risk


def seeded_problem(
    seed: int, n_stocks: int, n_factors: int, *, impact: float = 0.0, n_groups: int = 1
) -> Problem:
    """A month with holdings from the month before, whose forecasts were similar."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.01, (n_stocks, n_factors))
    loadings[:, 0] += 0.04
    lasting = rng.normal(0.005, 0.004, n_stocks)
    earlier = Problem(
        expected=lasting + rng.normal(0, 0.003, n_stocks),
        held=np.zeros(n_stocks),
        cost=rng.uniform(0.0005, 0.005, n_stocks),
        impact=impact * rng.lognormal(0, 1, n_stocks),
        risk=Risk(loadings, rng.uniform(0.05, 0.2, n_stocks) ** 2),
        volatility=0.1 / np.sqrt(12),
        max_weight=0.02,
        group=np.arange(n_stocks) % n_groups,
    )
    held = optimise(earlier).weights * rng.lognormal(0, 0.1, n_stocks)
    return replace(earlier, expected=lasting + rng.normal(0, 0.003, n_stocks), held=held)


def objective(problem: Problem, weights: np.ndarray) -> float:
    trades = weights - problem.held
    return problem.expected @ weights - problem.cost @ abs(trades) - problem.impact @ trades**2 / 2


def for_cvxpy(problem: Problem) -> tuple[cp.Problem, cp.Variable]:
    weights = cp.Variable(len(problem.held))
    trades = weights - problem.held
    gain = problem.expected @ weights - problem.cost @ cp.abs(trades)
    if problem.impact.any():
        gain -= problem.impact @ cp.square(trades) / 2
    own_risks = cp.multiply(np.sqrt(problem.risk.own_variances), weights)
    members = problem.group == np.arange(problem.group.max() + 1)[:, None]
    constraints = [
        cp.norm(cp.hstack([weights @ problem.risk.loadings, own_risks])) <= problem.volatility,
        members.astype(float) @ weights == 0,
        weights <= problem.max_weight,
        weights >= -problem.max_weight,
    ]
    return cp.Problem(cp.Maximize(gain), constraints), weights


def solved_by_cvxpy(problem: Problem, solver: str, **options: Any) -> np.ndarray:
    theirs, weights = for_cvxpy(problem)
    theirs.solve(solver=solver, **options)
    return weights.value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small trial, not a measurement")
    n_stocks, n_problems = (200, 1) if parser.parse_args().quick else (3000, 10)
    solvers = [name for name in ("CLARABEL", "ECOS", "SCS") if name in cp.installed_solvers()]
    seconds = dict.fromkeys(["twopass", *solvers], 0.0)
    gaps = dict.fromkeys(solvers, 0.0)
    with threadpool_limits(1):
        for seed in range(n_problems):
            problem = seeded_problem(seed, n_stocks, 20)
            started = time.perf_counter()
            ours = optimise(problem).weights
            seconds["twopass"] += time.perf_counter() - started
            for solver in solvers:
                theirs, weights = for_cvxpy(problem)
                theirs.solve(solver=solver)
                stats = theirs.solver_stats
                seconds[solver] += stats.solve_time + (stats.setup_time or 0)
                gaps[solver] = max(gaps[solver], np.abs(weights.value - ours).max())
    for name, total in seconds.items():
        gap = f"; weights differ by at most {gaps[name]:.1e}" if name in gaps else ""
        print(f"{name}: {1000 * total / n_problems:.1f} ms a problem{gap}")
    ratio = min(seconds[solver] for solver in solvers) / seconds["twopass"]
    print(Row("Against cvxpy's fastest solver", ratio, "times as fast", 30, higher_is_better=True))


if __name__ == "__main__":
    main()
