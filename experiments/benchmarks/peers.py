"""adelie and skglm on one stock's path. Both need the overlapping columns duplicated.

Each function does the duplication, and returns a call that does the solving alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Solve = Callable[[], np.ndarray]


@dataclass(frozen=True)
class PathProblem:
    x: np.ndarray  # the penalised columns, less their fit on the free ones, and scaled
    y: np.ndarray
    gram: np.ndarray
    moments: np.ndarray
    groups: list[list[int]]
    weights: np.ndarray
    grid: np.ndarray  # the points that the first pass walks, as shares of the largest penalty
    deltas: np.ndarray

    @property
    def members(self) -> np.ndarray:
        return np.concatenate(self.groups)

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *map(len, self.groups)])

    def coefficients(self, latent: np.ndarray) -> np.ndarray:
        """(point, column) from (point, duplicated column). Points never reached are infinite."""
        beta = np.full((len(self.deltas), len(self.moments)), np.inf)
        beta[: len(latent)] = latent @ np.eye(len(self.moments))[self.members]
        return beta


def adelie_path(problem: PathProblem, method: str, tolerance: float) -> Solve:
    import adelie

    members = problem.members
    options = {
        "groups": problem.starts[:-1],
        "penalty": problem.weights,
        "lmda_path": problem.deltas,
        "tol": tolerance,
        "early_exit": False,
        "progress_bar": False,
        "max_iters": 10**7,
    }
    if method == "covariance":
        gram = np.asfortranarray(problem.gram[np.ix_(members, members)])
        moments = problem.moments[members]
        return lambda: adelie.gaussian_cov(gram, moments, **options).betas.toarray()
    x, glm = np.asfortranarray(problem.x[:, members]), adelie.glm.gaussian(problem.y)
    return lambda: adelie.grpnet(x, glm, intercept=False, **options).betas.toarray()


def skglm_path(problem: PathProblem, tolerance: float) -> Solve:
    from skglm.datafits import QuadraticGroup
    from skglm.penalties import WeightedGroupL2
    from skglm.solvers import GroupBCD

    x = np.asfortranarray(problem.x[:, problem.members])
    starts, indices = problem.starts.astype(np.int32), np.arange(x.shape[1], dtype=np.int32)

    def solve() -> np.ndarray:
        solver = GroupBCD(tol=tolerance, max_iter=1000, max_epochs=1000)
        datafit, latent = (
            QuadraticGroup(starts, indices),
            np.zeros((len(problem.deltas), x.shape[1])),
        )
        for point, delta in enumerate(problem.deltas[1:], 1):
            penalty = WeightedGroupL2(delta, problem.weights, starts, indices)
            start = latent[point - 1].copy()
            latent[point] = solver.solve(x, problem.y, datafit, penalty, start, x @ start)[0]
        return latent

    return solve
