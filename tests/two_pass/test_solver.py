import warnings

import numpy as np
import pytest

from twopass.two_pass.model.regression import Design, Regression
from twopass.two_pass.model.solver import PathSolver, Penalty

GRID = np.geomspace(1, 1e-3, 30)


def random_problem(seed):
    """Overlapping groups, unequal weights, correlated columns, and at times fewer rows."""
    rng = np.random.default_rng(seed)
    size, rows = rng.integers(1, 40), rng.integers(15, 120)
    x = rng.standard_normal((rows, size)) + rng.uniform(0, 2) * rng.standard_normal((rows, 1))
    y = x @ (rng.standard_normal(size) * (rng.random(size) < 0.3)) + rng.standard_normal(rows)
    groups = [
        list(rng.choice(size, rng.integers(1, min(size, 8) + 1), replace=False))
        for _ in range(rng.integers(1, 30))
    ]
    weights = np.exp(rng.normal(0, 1, len(groups)))
    if seed % 3 == 0:
        groups, weights = [*groups, groups[0], groups[-1]], np.r_[weights, weights[0], np.inf]
    solver = PathSolver(size, groups)
    solver.load(x.T @ x / rows, x.T @ y / rows, weights)
    return x, y, groups, weights, solver


@pytest.mark.parametrize("seed", range(150))
def test_optimality_by_the_duality_gap(seed):
    x, y, groups, weights, solver = random_problem(seed)
    for stop in (2, 11, len(GRID)):
        deltas, path = solver.whole_path(GRID[:stop])
        beta, eta = path[-1], solver.work.eta[: len(groups)]
        alpha = x.T @ (y - x @ beta) / len(y)
        ratios = np.array([np.linalg.norm(alpha[g]) for g in groups]) / (deltas[-1] * weights)
        assert ratios.max() <= 1 + 1.01e-7
        np.testing.assert_allclose(ratios[eta > 0], 1, atol=1.01e-7)
        # The latent vectors eta_g alpha_g must add up to beta.
        latent = np.zeros_like(beta)
        for group, size in zip(groups, eta, strict=True):
            latent[group] += size * alpha[group]
        np.testing.assert_allclose(latent, beta, atol=1e-7 * np.abs(beta).max())
        assert not path[0].any()


@pytest.mark.parametrize("seed", range(12))
def test_against_cvxpy(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cvxpy

    x, y, groups, weights, solver = random_problem(seed)
    deltas, path = solver.whole_path(GRID)
    pairs = [(g, w) for g, w in zip(groups, weights, strict=True) if np.isfinite(w)]
    latent = [cvxpy.Variable(len(group)) for group, _ in pairs]
    fitted = sum(x[:, group] @ v for (group, _), v in zip(pairs, latent, strict=True))
    penalty = sum(weight * cvxpy.norm(v) for (_, weight), v in zip(pairs, latent, strict=True))
    for point in (3, 15):
        objective = cvxpy.sum_squares(y - fitted) / len(y) + 2 * deltas[point] * penalty
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cvxpy.Problem(cvxpy.Minimize(objective)).solve(
                "CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13
            )
        np.testing.assert_allclose(x @ path[point], fitted.value, atol=2e-5 * np.abs(y).max())


@pytest.mark.parametrize("seed", range(40))
def test_corrections_and_newton_steps_reach_the_same_point(seed):
    *_, solver = random_problem(seed)
    deltas, path = solver.whole_path(GRID[:15])
    # With no criterion the last point wins, and the chosen point is solved by Newton steps.
    solver.set_rules(Penalty(patience=None), GRID[:15])
    steps = solver.work.n_newton_steps
    assert solver.walk(np.zeros(path.shape[1] + 1), 1e3, 1, np.inf) == 14
    assert solver.work.n_newton_steps > steps
    chosen = solver.work.chosen[: path.shape[1]]
    np.testing.assert_allclose(chosen, path[-1], atol=1e-5 * np.abs(path).max())
    assert solver.work.largest_delta == deltas[0]


@pytest.mark.parametrize("size", [*range(26), 63, 100])
def test_ols_and_its_condition_number_at_every_padding(size):
    rng = np.random.default_rng(size)
    x = rng.standard_normal((size + 9, size + 1)) * np.exp(rng.normal(0, 1, size + 1))
    y = rng.standard_normal((len(x), 1))
    design = Design(x[:, :1], x[:, 1:], np.zeros(size, dtype=int))
    for unit_length in (True, False):
        fits = Regression(design, y, np.zeros((*y.shape, 0)), (), None).fit(unit_length=unit_length)
        found = np.c_[fits.free, fits.penalised].T
        np.testing.assert_allclose(found, np.linalg.lstsq(x, y, rcond=None)[0], atol=1e-9)
        columns = x / np.linalg.norm(x, axis=0) if unit_length else x
        assert fits.condition_number[0] == pytest.approx(np.linalg.cond(columns), rel=1e-7)


def test_a_fine_or_a_coarse_grid_gives_the_same_solution():
    """One leap is too far for corrections in some problems, and Newton steps must take over."""
    newton_steps = 0
    for seed in (1, 2, 61, 86):
        x, *_, solver = random_problem(seed)
        leap = solver.whole_path(np.array([1, 1e-3]))[1][-1]
        newton_steps += solver.work.n_newton_steps
        walked = solver.whole_path(np.geomspace(1, 1e-3, 400))[1][-1]
        np.testing.assert_allclose(x @ leap, x @ walked, atol=1e-5)
    assert newton_steps
