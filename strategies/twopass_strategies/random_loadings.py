"""One block's part in fitting `hierarchical`: each asset's own loadings, integrated out.

The symbols are those of docs/estimators.md. For one asset, X holds the products of (1, f) and
(1, C), F the factors, r the returns less `X Gamma`, and Sigma is `F diag(tau) F' + s² I`.
"""

from functools import cached_property

import numpy as np

from twopass import Arrays, Block
from twopass_strategies import moments

_VARIANCE_ITERATIONS = 25  # the same for every asset, so that its block does not matter
_NEAR = 0.3  # a relative step in tau under which the maximum counts as near
_TINY = np.finfo(float).tiny


class RandomLoadings:
    """What the returns say of each asset's own parts, given Gamma, tau and the pooled variance.

    Attributes:
        mean: (n, K), the posterior mean of u.
        covariance: (n, K, K), its posterior covariance V.
        noise: (n,), the error variance s².
    """

    def __init__(self, block: Block, shared: Arrays, variance_prior: float) -> None:
        self._series = shared["series"]
        self._tau = shared["tau"]
        self._cohorts = list(moments.cohorts(block.returns, block.characteristics))
        self._width = shared["Gamma"].shape[1]
        factors = block.factors
        weights = np.column_stack([-self._series @ shared["Gamma"], np.ones(len(factors))])
        residuals = np.zeros(block.returns.shape)
        observed = block.observed.astype(float)
        for cohort in self._cohorts:
            # From here on, a cohort's returns are r: what the common part leaves of them.
            cohort.returns[:] = (cohort.rows @ weights[cohort.months, :, None])[..., 0]
            residuals[cohort.months, cohort.assets] = cohort.returns
        pairs = factors[:, :, None] * factors[:, None, :]
        self._gram = np.tensordot(observed.T, pairs, axes=1)
        self._crossed = residuals.T @ factors

        # Along the eigenvectors of F'F, scaled by tau, each iteration on s² takes scalars only.
        root = np.sqrt(self._tau)
        sizes, vectors = np.linalg.eigh(root[:, None] * self._gram * root)
        sizes = np.maximum(sizes, 0).T.copy()
        vectors = root[:, None] * vectors
        projected = np.einsum("ikl,ik->li", vectors, self._crossed) ** 2
        total = np.einsum("ti,ti->i", residuals, residuals)
        months = observed.sum(axis=0)
        pooled = float(shared["noise"])
        noise = np.full(len(months), pooled)
        for _ in range(_VARIANCE_ITERATIONS):
            inverse = 1 / (sizes + noise)
            squares = np.maximum(total - (projected * inverse * (1 + noise * inverse)).sum(0), 0)
            freedom = months - (sizes * inverse).sum(axis=0)
            noise = pooled + (squares - freedom * pooled) / (freedom + variance_prior)
        self.noise = noise
        self._squares = squares.sum()
        self._freedom = freedom.sum()
        self.covariance = (vectors * (noise / (sizes + noise)).T[:, None]) @ vectors.mT
        self.mean = np.einsum("ikl,il->ik", self.covariance, self._crossed) / noise[:, None]

    def step_sums(self) -> Arrays:
        """Sum the likelihood's slopes and curvatures over the block, in Gamma and in tau."""
        noise = self.noise[:, None]
        mixed = self._factors_by_design / noise[..., None]
        flat = mixed.reshape(-1, mixed.shape[2])
        monthly = np.zeros((len(self._series), self._width + 1, self._width + 1))
        for span, assets, rows in self._cohorts:
            monthly[span] += rows.mT @ (rows * np.repeat(1 / noise[assets], rows.shape[2], axis=1))
        weighted = moments.MonthlyMoments(monthly)
        normal = moments.kronecker_sum(self._series, weighted.gram)
        gram = self._gram / noise[..., None]
        precision = gram - gram @ self.covariance @ gram  # F' Sigma⁻¹ F
        signal = self._crossed / noise - np.einsum("ikl,il->ik", gram, self.mean)  # F' Sigma⁻¹ r
        absorbed = self.covariance @ mixed
        weight = np.einsum("ikk->k", precision)
        return {
            "normal": normal - flat.T @ absorbed.reshape(flat.shape),
            "cross": np.einsum("ikd,ik->dk", mixed - gram @ absorbed, signal),
            "score": (self._series.T @ weighted.with_returns).ravel() - self.mean.ravel() @ flat,
            "tau_score": ((signal**2).sum(axis=0) - weight) / 2,
            "tau_weight": weight,
            "tau_expected": (precision**2).sum(axis=0) / 2,
            "tau_products": np.einsum("ik,ikl,il->kl", signal, precision, signal),
            "squares": self._squares,
            "freedom": self._freedom,
        }

    def score_sums(self) -> Arrays:
        """Sum the parts of Gamma's score that come from each month's errors, and from the u."""
        noise = self.noise[:, None, None]
        mixed = self._factors_by_design / noise
        absorbed = self.covariance @ mixed  # s² Sigma⁻¹ X is X less F times this
        scores = np.zeros((len(self._series), mixed.shape[2]))
        for cohort in self._cohorts:
            span, assets, rows = cohort
            series = self._series[span]
            factors = self._series[span, 1:]
            errors = cohort.returns - cohort.observed * (factors @ self.mean[assets].T)
            errors /= self.noise[assets]
            plain = series[:, :, None] * (errors[:, None] @ rows)[..., :-1]
            own = np.einsum("tk,tkd->td", factors, np.tensordot(errors, absorbed[assets], axes=1))
            scores[span] += plain.reshape(own.shape) - own
        through = (mixed - self._gram / noise @ absorbed) * np.sqrt(self._tau)[:, None]
        through = through.reshape(-1, mixed.shape[2])
        return {"monthly_scores": scores, "from_assets": through.T @ through, **self.step_sums()}

    @cached_property
    def _factors_by_design(self) -> np.ndarray:
        """Each asset's F'X, (n, K, d). Each product of two series is summed only once."""
        series = self._series
        n = len(self.noise)
        first, second = (index[1:] for index in np.triu_indices(series.shape[1]))
        place = np.zeros((series.shape[1],) * 2, dtype=int)
        place[first, second] = place[second, first] = np.arange(len(first))
        pairs = series[:, first] * series[:, second]
        sums = np.zeros((n, len(first), self._width))
        for span, assets, rows in self._cohorts:
            sums[assets] = np.tensordot(pairs[span].T, rows, axes=1)[..., :-1].swapaxes(0, 1)
        return sums[:, place[1:]].reshape(n, len(place) - 1, -1)


def newton_step(totals: Arrays, shared: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Return Gamma's step in the basis, and the new tau, of which no part is negative."""
    from scipy.optimize import nnls

    basis = shared["basis"]
    tau = shared["tau"]
    expected = totals["tau_expected"]
    right = basis.T @ np.column_stack([totals["score"], totals["cross"]])
    solved = moments.solve(basis.T @ totals["normal"] @ basis, right)
    step = solved[:, 0]
    response = solved[:, 1:]
    scale = np.sqrt(np.maximum(np.diag(expected), _TINY))
    observed = totals["tau_products"] - expected - right[:, 1:].T @ response
    expected, observed = (matrix / scale / scale[:, None] for matrix in (expected, observed))
    score = (totals["tau_score"] - right[:, 1:].T @ step) / scale
    # The mean of both curvatures converges fastest. Far from the maximum the expected is safer.
    is_near = (np.abs(moments.solve(expected, score)) < _NEAR * (tau * scale + 1)).all()
    is_concave = np.linalg.eigvalsh(observed - _NEAR * expected)[0] > 0
    curvature = (observed + expected) / 2 if is_near and is_concave else expected
    root = np.linalg.cholesky(curvature + 1e-8 * np.eye(len(tau)))
    scaled_tau, _ = nnls(root.T, root.T @ (tau * scale) + np.linalg.solve(root, score))
    new = scaled_tau / scale
    if is_near:
        return step - response @ (new - tau), new
    # A long step may overshoot toward zero. MacKay's update is slower, but does not.
    slow = tau * (1 + 2 * totals["tau_score"] / np.maximum(totals["tau_weight"], _TINY))
    return step, np.maximum(new, slow / 2)
