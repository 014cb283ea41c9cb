"""The score test of no arbitrage after an OLS first pass. docs/diagnostics.md has the formulas.

Its statistic is a sum over pairs of different months. Leaving out each month's product with
itself centres it, whatever the errors' variances and however the assets move together.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from twopass.two_pass.model.batches import BatchMoments, BatchRegressions
from twopass.two_pass.model.second_pass import inverse_root, pseudo_inverse

STEPS = 5  # from the fitted nu toward the one that fits the restriction best
NEAR_MONTHS = 3  # the robust test lets errors this far apart be correlated
_MOST_DF = 1e8
_ROUNDING = 1e-6


class Outcome(NamedTuple):
    """The outcome of one test."""

    statistic: float
    df: float
    p_value: float


class ScoreTests(NamedTuple):
    """The three tests that the score gives. A fit stores them as the array `score_tests`."""

    plain: Outcome  # of no arbitrage
    robust: Outcome  # the same, allowing for errors that are correlated over nearby months
    serial: Outcome  # two-sided, that nearby months add nothing to the plain statistic

    @classmethod
    def from_array(cls, stored: np.ndarray) -> "ScoreTests":
        return cls(*(Outcome(*row) for row in stored))


class _Restricted:
    """Some assets' regressions under the restriction `C'beta = 0`, and their terms in nu's step."""

    def __init__(self, assets: BatchMoments, nu: np.ndarray) -> None:
        d1 = assets.d1
        gram = assets.gram
        contrasts = assets.contrasts(nu)
        # The restricted coefficients are `basis @ beta2`, so no inverse of X'X is needed.
        basis = np.vstack([-contrasts[:, d1:], np.eye(gram.shape[1] - d1)])
        mixed = basis.T @ gram
        shift = np.linalg.solve(mixed @ basis, mixed[:, :, :d1])
        self.precision = gram[:, :d1, :d1] - mixed[:, :, :d1].transpose(0, 2, 1) @ shift  # W
        self.gaps = (assets.coefficients @ contrasts.T)[:, :, None]  # u
        pull = self.precision @ self.gaps
        self.misfit = (self.gaps * pull).sum(axis=(1, 2))  # u'Wu
        self.variance = (assets.squares + self.misfit) / (assets.months - basis.shape[1])  # s2
        self.beta3 = assets.beta3(assets.coefficients[:, d1:] + (shift @ self.gaps)[:, :, 0])
        weighted = (self.beta3 / self.variance[:, None, None]).reshape(-1, nu.size).T
        self.normal = weighted @ (self.precision @ self.beta3).reshape(-1, nu.size)
        self.right = weighted @ pull.ravel()


def blank_step_sums(n_nu: int) -> dict[str, np.ndarray]:
    """Return the zeros that `add_step_sums` adds to."""
    return {"step_normal": np.zeros((n_nu, n_nu)), "step_right": np.zeros(n_nu)}


def add_step_sums(sums: dict[str, np.ndarray], assets: BatchMoments, nu: np.ndarray) -> None:
    """Add some assets to the normal equations of one Gauss-Newton step from `nu`."""
    fit = _Restricted(assets, nu)
    sums["step_normal"] += fit.normal
    sums["step_right"] += fit.right


def step(nu: np.ndarray, totals: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return nu after one Gauss-Newton step."""
    return np.asarray(nu + pseudo_inverse(totals["step_normal"]).matrix @ totals["step_right"])


def blank_sums(n_nu: int, months: int) -> dict[str, np.ndarray]:
    """Return the zeros that `add_sums` adds to."""
    return {
        "score": np.zeros(()),
        "score_near": np.zeros(()),
        "score_pairs": np.zeros((months, months)),
        "score_normal": np.zeros((n_nu, n_nu)),
        "score_right": np.zeros(n_nu),
        "score_on_nu": np.zeros((n_nu, months)),
        "score_assets": np.zeros(()),
        "score_restrictions": np.zeros(()),
    }


def add_sums(sums: dict[str, np.ndarray], batch: BatchRegressions, nu: np.ndarray) -> None:
    """Add a batch to the statistic, to its part from nearby months, and to M."""
    fit = _Restricted(batch, nu)
    span = batch.span
    whiten = np.linalg.cholesky(fit.precision).transpose(0, 2, 1)
    spread = np.sqrt(fit.variance)
    directions = whiten @ batch.contrasts(nu) @ batch.influence  # U_t
    weights = np.einsum("irt,irt->it", directions, directions)  # p_t
    if np.abs(weights.sum(axis=1) / batch.d1 - 1).max() > _ROUNDING:
        raise np.linalg.LinAlgError("The p_t must add up to d1: rounding has taken over.")
    lost = ((whiten @ fit.gaps).transpose(0, 2, 1) @ directions)[:, 0]
    residuals = (batch.residuals + lost) / spread[:, None]  # r_t / s
    scaled = residuals / np.sqrt(1 - batch.leverage + weights)  # a_t
    squares = scaled**2
    sums["score"] += (fit.misfit / fit.variance).sum() - (weights * squares).sum()
    for lag in range(1, NEAR_MONTHS + 1):
        late = np.s_[..., lag:]
        early = np.s_[..., :-lag]
        overlap = np.einsum("irt,irt->it", directions[late], directions[early])
        hat = np.einsum("ijt,ijt->it", batch.x[late], batch.influence[early]) - overlap
        # Fitting gives two residuals a covariance of minus the hat matrix's entry: add it back.
        products = residuals[late] * residuals[early] + hat * (squares[late] + squares[early]) / 2
        sums["score_near"] += 2 * (overlap * products).sum()
    directions *= scaled[:, None]
    scores = directions.reshape(-1, scaled.shape[1])
    slopes = (whiten @ fit.beta3 / spread[:, None, None]).reshape(-1, nu.size)
    sums["score_pairs"][span, span] += scores.T @ scores
    sums["score_normal"] += fit.normal
    sums["score_right"] += fit.right
    sums["score_on_nu"][:, span] += slopes.T @ scores
    sums["score_assets"] += len(scaled)
    sums["score_restrictions"] += len(scores)


def score_tests(totals: Mapping[str, np.ndarray]) -> ScoreTests:
    """Compute the three tests from the totals over all blocks."""
    pairs = totals["score_pairs"]
    score = totals["score"]
    near = totals["score_near"]
    month = np.arange(len(pairs))
    apart = np.abs(month[:, None] - month)
    is_far = apart > NEAR_MONTHS
    on_nu = inverse_root(totals["score_normal"]).T @ totals["score_on_nu"]
    absorbed = on_nu.T @ on_nu  # the part of M that estimating nu takes out of the statistic
    near_spread = np.sqrt(2 * (pairs[~is_far & (apart > 0)] ** 2).sum())
    serial = near / near_spread if near_spread > 0 else 0.0  # no asset may have two such months
    robust_score = score - near + absorbed[~is_far].sum()
    return ScoreTests(
        plain=_upper_tail(score + len(on_nu), np.where(apart > 0, pairs, 0.0)),
        robust=_upper_tail(robust_score, np.where(is_far, pairs - absorbed, 0.0)),
        serial=Outcome(serial, np.nan, 2 * special.ndtr(-abs(serial))),
    )


def slack(totals: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return how far one more step of nu would lower the statistic, in its standard errors."""
    pairs = totals["score_pairs"]
    right = totals["score_right"]
    gain = right @ pseudo_inverse(totals["score_normal"]).matrix @ right
    return np.asarray(gain / np.sqrt(2 * ((pairs**2).sum() - (pairs.diagonal() ** 2).sum())))


def _upper_tail(score: np.ndarray, pairs: np.ndarray) -> Outcome:
    """Test a score against the chi-square that has its quadratic form's variance and skewness."""
    second = (pairs**2).sum()
    third = ((pairs.T @ pairs) * pairs).sum()
    statistic = score / np.sqrt(2 * second)
    df = min(second**3 / third**2, _MOST_DF) if third > 0 else _MOST_DF
    p_value = special.chdtrc(df, max(df + statistic * np.sqrt(2 * df), 0.0))
    return Outcome(statistic, df, p_value)
