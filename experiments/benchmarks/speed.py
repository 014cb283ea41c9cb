"""The first pass against adelie, skglm and the floor of one X'X and one Cholesky factorisation.

One thread, warm, and with the contenders taking turns. This reaches into private modules,
since it times the parts.
"""

import logging
import subprocess
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

import twopass
from experiments import panels
from experiments.benchmarks.peers import PathProblem, Solve, adelie_path, skglm_path
from twopass.two_pass.model.first_pass import first_pass
from twopass.two_pass.model.regression_data import RegressionData
from twopass.two_pass.model.solver import PathSolver, Penalty

TARGET_ERROR = 1e-6
# Each peer's solver, the tolerances to try, and how many times as fast as it we aim to be.
Peers = dict[str, tuple[Callable[..., Solve], Sequence[float], int]]


def _adelie(label: str, tolerances: Sequence[float], target: int) -> Peers:
    return {
        f"adelie, {method}, {label}": (partial(adelie_path, method=method), tolerances, target)
        for method in ("naive", "covariance")
    }


DEFAULT_PEERS = _adelie("default tolerance", [1e-7], 10)
ALL_PEERS: Peers = {
    **DEFAULT_PEERS,
    **_adelie("equal accuracy", 10.0 ** -np.arange(12, 22), 30),
    "skglm, equal accuracy": (skglm_path, 10.0 ** -np.arange(6, 12), 80),
}


def best_time(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


class Stocks:
    def __init__(self, panel: xr.Dataset) -> None:
        self.regressors = panels.regressors_of(panel)
        self.groups = twopass.no_arbitrage_groups(self.regressors)
        self.returns, self.factors = panel["returns"].values, panel["factors"].values
        self.characteristics, raw = panel["characteristics"].values, panel["instruments"].values
        self.instruments = (raw - raw.mean(axis=0)) / raw.std(axis=0)

    def design(self, asset: int) -> tuple[np.ndarray, np.ndarray]:
        rows = ~np.isnan(self.returns[:, asset])
        inputs = (self.factors[rows], self.instruments[rows], self.characteristics[rows, asset])
        return np.ascontiguousarray(self.regressors.values(*inputs)), self.returns[rows, asset]

    def first_pass(self) -> object:
        terms = np.column_stack([np.ones(len(self.factors)), self.instruments])
        data = RegressionData(
            regressors=self.regressors,
            returns=self.returns,
            factors=self.factors,
            terms=terms,
            characteristics=self.characteristics,
        )
        return first_pass(data, groups=self.groups, penalty=Penalty())

    def floor(self) -> float:
        """Summed over the stocks, with each one's regressors built and in the cache already."""
        size = self.regressors.size
        gram, diagonal = np.zeros((size, size), order="F"), np.diag_indices(size)

        def work(x: np.ndarray) -> None:
            blas.dsyrk(1.0, x.T, c=gram, lower=1, overwrite_c=1)
            gram[diagonal] += 1.0
            if lapack.dpotrf(gram, lower=1, overwrite_a=1, clean=0)[1]:
                raise ArithmeticError("The floor's factorisation stopped early.")

        assets = range(self.returns.shape[1])
        return sum(best_time(partial(work, self.design(i)[0]), 2) for i in assets)

    def path_problem(self, asset: int) -> PathProblem:
        """The method's first steps in plain numpy, and as much of the grid as its rules walk."""
        (design, y), regressors = self.design(asset), self.regressors
        free, both = (
            design[:, regressors.free],
            np.column_stack([design[:, regressors.penalised], y]),
        )
        both -= free @ np.linalg.lstsq(free, both, rcond=None)[0]
        both /= np.sqrt((both**2).mean(axis=0))
        x, y, months = both[:, :-1], both[:, -1].copy(), len(y)
        gram, moments = x.T @ x / months, x.T @ y / months
        groups = [list(np.searchsorted(regressors.penalised, group)) for group in self.groups]
        shares = 1 / np.bincount(np.concatenate(groups))
        start = np.linalg.solve(gram + np.diag(shares), moments) * shares
        weights = np.array([len(group) / np.linalg.norm(start[group]) for group in groups])
        solver, grid = PathSolver(len(moments), groups), np.geomspace(1, 1e-4, 100)
        solver.load(gram, moments, weights)
        solver.set_rules(Penalty(), grid)
        solver.walk(2.0 * np.arange(len(moments) + 1), 1.0, months, months / 2 - free.shape[1])
        grid, largest = grid[: solver.work.n_solved], solver.work.largest_delta
        return PathProblem(x, y, gram, moments, groups, weights, grid, largest * grid)


@threadpool_limits.wrap(1)
def compare_paths(base: xr.Dataset, contenders: Peers, *, quick: bool) -> list[float]:
    """Print the table, and return each peer's time over ours."""
    logging.getLogger("adelie").setLevel(logging.ERROR)
    stocks = Stocks(panels.at_paper_width(base, 2 if quick else 40).compute())
    problems = [stocks.path_problem(i) for i in range(stocks.returns.shape[1])]
    solver, repeats = PathSolver(len(problems[0].moments), problems[0].groups), 1 if quick else 5

    def ours(problem: PathProblem, tolerance: float = Penalty.tolerance) -> np.ndarray:
        return solver.whole_path(problem.grid, tolerance)[1]

    # All contenders take each stock in turn, so that a slow spell of the machine hits them alike.
    results = defaultdict(list)
    for problem in problems:
        solver.load(problem.gram, problem.moments, problem.weights)
        truth = ours(problem, 1e-12)
        calls = {"twopass": (partial(ours, problem), np.abs(ours(problem) - truth).max())}
        for label, (make, tolerances, _) in contenders.items():
            for tolerance in tolerances:  # the loosest that is accurate enough for this stock
                solve = make(problem, tolerance=tolerance)
                error = np.abs(problem.coefficients(solve()) - truth).max()
                if error <= TARGET_ERROR:
                    break
            calls[label] = (solve, error)
        for label, (solve, error) in calls.items():
            results[label].append((best_time(solve, repeats), error))

    points = np.mean([len(problem.grid) for problem in problems])
    print(f"\nThe path: {len(problems)} stocks, {points:.0f} grid points each on average")
    print(f"{'solver':<40}{'ms a stock':>11}{'max error':>11}{'ratio':>8}{'target':>8}")
    our_time = np.mean(results["twopass"], axis=0)[0]
    for label, rows in results.items():
        seconds, error = np.mean(rows, axis=0)[0], np.max(rows, axis=0)[1]
        line = f"{label:<40}{1e3 * seconds:>11.3f}{error:>11.1e}"
        if label in contenders:
            line += f"{seconds / our_time:>7.1f}x{contenders[label][2]:>7}x"
        print(line)
    return [np.mean(results[label], axis=0)[0] / our_time for label in contenders]


def compare_with_floor(panel: xr.Dataset, repeats: int) -> None:
    stocks, n = Stocks(panel), panel.sizes["asset"]
    calls = (stocks.first_pass, partial(twopass.fit, panel, "aogl"))
    rounds = [[stocks.floor(), *(best_time(call, 1) for call in calls)] for _ in range(repeats + 1)]
    floor, *ours = np.median(rounds[1:], axis=0)
    months = np.mean((~np.isnan(stocks.returns)).sum(axis=0))
    print(f"\nWhole fits: {n:,} stocks, {months:.0f} months each on average")
    print(f"{'work':<40}{'ms a stock':>11}{'':>11}{'ratio':>8}{'target':>8}")
    print(f"{'floor':<40}{1e3 * floor / n:>11.3f}")
    labels = ("first pass", "twopass.fit, both passes")
    for label, seconds, target in zip(labels, ours, (4, 5), strict=True):
        print(f"{label:<40}{1e3 * seconds / n:>11.3f}{'':>11}{seconds / floor:>7.2f}x{target:>7}x")


def start_up() -> None:
    command = [sys.executable, "-X", "importtime", "-m", "twopass", "--help"]
    run = partial(subprocess.run, command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in run().stderr.splitlines()}
    heavy = ", ".join(sorted(imported & {"numba", "dask", "distributed"})) or "neither"
    print(f"\ntwopass --help: {best_time(run, 3):.2f} s; of numba and Dask it imports {heavy}")


def main() -> None:
    parser = panels.parser_with_panel(__doc__)
    parser.add_argument("--no-peers", action="store_true", help="skip adelie and skglm")
    args = parser.parse_args()
    base = panels.with_history(panels.base_panel(args.panel, quick=args.quick))
    panel = panels.at_paper_width(base, 8 if args.quick else base.sizes["asset"]).compute()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        compare_paths(base, {} if args.no_peers else ALL_PEERS, quick=args.quick)
        compare_with_floor(panel, 1 if args.quick else 3)
    start_up()


if __name__ == "__main__":
    main()
