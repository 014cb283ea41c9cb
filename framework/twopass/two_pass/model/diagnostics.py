"""The diagnostics of an OLS two-pass fit, as sums over blocks and what follows from their totals.

Five rounds move nu to where the score test needs it, and a sixth adds up all three diagnostics.
Nothing here raises: a diagnostic without a result stores its `Obstacle` instead.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from twopass.two_pass.model import batches, noise_correction, omitted_factors, score_test
from twopass.two_pass.model.regression_data import FittedBlock
from twopass.two_pass.model.second_pass import pseudo_inverse

Arrays = Mapping[str, np.ndarray]

FEWEST_MONTHS = 24
MOST_MONTHS = 1500  # a block then returns two matrices of 18 MB
MOST_REGRESSORS = 300
_FULL_LEVERAGE_SHARE = 0.1  # of the assets: up to this share, leverage of one is worked around


class Obstacle(IntEnum):
    """Why a diagnostic has no result. The numbers are stored in run folders, and never change."""

    NONE = 0
    FEW_ASSETS = 1
    FEW_MONTHS = 2
    MANY_MONTHS = 3
    MANY_REGRESSORS = 4
    SINGULAR = 5
    FULL_LEVERAGE = 6
    DROPPED_COLUMNS = 7
    UNIDENTIFIED = 8
    NOT_OLS = 9


class Obstacles(NamedTuple):
    """What kept each diagnostic from a result; stored as the array `diagnostic_obstacles`."""

    score_tests: Obstacle
    omitted_factors: Obstacle
    noise_correction: Obstacle


class Counts(NamedTuple):
    """What the diagnostics rest on; stored as the array `diagnostic_counts`."""

    assets: int = 0  # in the second pass
    months: int = 0  # in which any of them is observed
    asset_months: int = 0
    tested: int = 0  # assets in the score test
    full_leverage: int = 0  # assets with a month of leverage one
    incomplete: int = 0  # assets that lack a column of an instrument


def moments_to_keep(data: FittedBlock) -> dict[str, np.ndarray]:
    """Return arrays by asset that spare each step of nu the same sums over an asset's months."""
    with np.errstate(all="ignore"):
        return {} if _obstacle_of_size(data) else batches.moments_by_asset(data)


def step_sums(data: FittedBlock, shared: Arrays, fitted: Arrays) -> dict[str, np.ndarray]:
    """Sum a block's part in one step of the score test's nu."""
    nu = shared.get("score_nu", shared["nu"])

    def add(sums: dict[str, np.ndarray]) -> None:
        for assets in batches.batch_moments(data, fitted):
            if assets.is_complete:
                score_test.add_step_sums(sums, assets, nu)

    return _add_up(data, score_test.blank_step_sums(nu.size), add)


def finish_step(totals: Arrays, shared: Arrays) -> dict[str, np.ndarray]:
    """Move the score test's nu by one step, unless some block met an obstacle."""
    nu = shared.get("score_nu", shared["nu"])
    return {"score_nu": nu if totals["obstacles"].any() else score_test.step(nu, totals)}


def final_sums(data: FittedBlock, shared: Arrays) -> dict[str, np.ndarray]:
    """Sum a block's part in all three diagnostics."""
    nu = shared["nu"]
    months = 0 if _obstacle_of_size(data) else len(data.returns)

    def add(sums: dict[str, np.ndarray]) -> None:
        for batch in batches.batch_regressions(data):
            if not batch.is_least_squares:
                sums["obstacles"][Obstacle.NOT_OLS] += 1
            full_leverage = batch.has_full_leverage.any(axis=1)
            sums["full_leverage"] += full_leverage.sum()
            if not batch.is_complete:
                sums["incomplete"] += len(batch.months)
            omitted_factors.add_sums(sums, batch)
            noise_correction.add_sums(sums, batch, nu)
            if (tested := batch.testable()) is not None:
                score_test.add_sums(sums, tested, shared["score_nu"])

    blank = {
        "assets": np.array(float(data.included.sum())),
        "observed": (~np.isnan(data.returns) & data.included).sum(axis=1).astype(float),
        "full_leverage": np.zeros(()),
        "incomplete": np.zeros(()),
        **score_test.blank_sums(nu.size, months),
        **omitted_factors.blank_sums(months),
        **noise_correction.blank_sums(nu.size, months),
    }
    return _add_up(data, blank, add)


def finish(totals: Arrays, shared: Arrays) -> dict[str, np.ndarray]:
    """Compute the three diagnostics from the totals, and store their `Obstacles` and `Counts`."""
    observed = totals["observed"]
    counts = Counts(
        assets=int(totals["assets"]),
        months=int((observed > 0).sum()),
        asset_months=int(observed.sum()),
        tested=int(totals["score_assets"]),
        full_leverage=int(totals["full_leverage"]),
        incomplete=int(totals["incomplete"]),
    )
    common = Obstacle(int(totals["obstacles"].argmax()))  # the one that was met most often
    if not counts.assets:
        common = Obstacle.FEW_ASSETS
    elif counts.months < FEWEST_MONTHS:
        common = Obstacle.FEW_MONTHS
    results: dict[str, np.ndarray] = {}

    def attempt(diagnose: Callable[[Arrays, Arrays, Counts], Arrays | Obstacle]) -> Obstacle:
        if common != Obstacle.NONE:
            return common
        with np.errstate(all="ignore"):
            found = diagnose(totals, shared, counts)
        if isinstance(found, Obstacle):
            return found
        results.update(found)
        return Obstacle.NONE

    obstacles = Obstacles(
        score_tests=attempt(_test_no_arbitrage),
        omitted_factors=attempt(_count_omitted_factors),
        noise_correction=attempt(_correct_for_noise),
    )
    results["diagnostic_obstacles"] = np.array(obstacles, dtype=np.int64)
    results["diagnostic_counts"] = np.array(counts, dtype=np.int64)
    return results


def _test_no_arbitrage(
    totals: Arrays, shared: Arrays, counts: Counts
) -> dict[str, np.ndarray] | Obstacle:
    n_factors = len(shared["F"])
    n_nu = shared["nu"].size
    if counts.assets <= n_factors:
        return Obstacle.FEW_ASSETS
    if counts.full_leverage > _FULL_LEVERAGE_SHARE * counts.assets:
        return Obstacle.FULL_LEVERAGE
    if counts.tested <= n_factors or totals["score_restrictions"] <= n_nu:
        return Obstacle.DROPPED_COLUMNS if counts.incomplete else Obstacle.FEW_ASSETS
    if not pseudo_inverse(totals["score_normal"]).identified.all():
        return Obstacle.UNIDENTIFIED
    tests = score_test.score_tests(totals)
    if not all(np.isfinite([test.statistic, test.p_value]).all() for test in tests):
        return Obstacle.SINGULAR
    return {"score_tests": np.array(tests), "score_slack": score_test.slack(totals)}


def _count_omitted_factors(
    totals: Arrays, shared: Arrays, counts: Counts
) -> dict[str, np.ndarray] | Obstacle:
    limit = omitted_factors.threshold(counts.assets, counts.months)
    if np.isnan(limit):
        return Obstacle.FEW_ASSETS
    values = omitted_factors.first_eigenvalues(totals, limit)[: min(counts.assets, counts.months)]
    return {"residual_eigenvalues": values, "eigenvalue_threshold": np.array(limit)}


def _correct_for_noise(
    totals: Arrays, shared: Arrays, counts: Counts
) -> dict[str, np.ndarray] | Obstacle:
    if counts.assets <= len(shared["F"]):
        return Obstacle.FEW_ASSETS
    if counts.full_leverage > _FULL_LEVERAGE_SHARE * counts.assets:
        return Obstacle.FULL_LEVERAGE
    if not pseudo_inverse(totals["noise_normal"]).identified.all():
        return Obstacle.UNIDENTIFIED
    return noise_correction.corrected(shared["nu"], totals)


def _obstacle_of_size(data: FittedBlock) -> Obstacle:
    if len(data.returns) > MOST_MONTHS:
        return Obstacle.MANY_MONTHS
    return Obstacle.MANY_REGRESSORS if data.regressors.size > MOST_REGRESSORS else Obstacle.NONE


def _add_up(
    data: FittedBlock, sums: dict[str, np.ndarray], add: Callable[[dict[str, np.ndarray]], None]
) -> dict[str, np.ndarray]:
    """Let `add` fill the sums, and return them with a count for each obstacle that was met."""
    sums["obstacles"] = met = np.zeros(len(Obstacle))
    if obstacle := _obstacle_of_size(data):
        met[obstacle] = 1
        return sums
    try:
        with np.errstate(all="ignore"):
            add(sums)
    except np.linalg.LinAlgError:
        met[Obstacle.SINGULAR] = 1
    if not all(np.isfinite(values).all() for values in sums.values()):
        met[Obstacle.SINGULAR] = 1
        return {name: np.nan_to_num(v, posinf=0, neginf=0) for name, v in sums.items()}
    return sums
