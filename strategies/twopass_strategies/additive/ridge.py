"""Ridge regression on sums, under a prior, with its penalty chosen on held-out years."""

import numpy as np

from twopass_strategies.additive.design import Design
from twopass_strategies.additive.products import Products

PENALTIES = 10 ** np.arange(0.5, 7.25, 0.5)
_PULL_TO_EQUAL = 0.5  # of the terms' mean degrees of freedom
_JITTER = 1e-12  # a prior may give some combinations of the columns no variance


class Ridge:
    """The fits of some sums under one prior, for any penalty.

    Attributes:
        directions: (p, p), combinations of the columns that are uncorrelated in the data, and
            independent with a variance of 1 under the prior.
        sizes: (p,), their sums of squares.
    """

    def __init__(self, products: Products, prior: np.ndarray) -> None:
        root = _root(prior)
        sizes, vectors = np.linalg.eigh(root.T @ products.gram @ root)
        self.sizes = np.maximum(sizes, 0)
        self.directions = root @ vectors
        self._products = products
        self._with_returns = products.with_returns.sum(axis=0) @ self.directions

    def coefficients(self, penalty: float) -> np.ndarray:
        return np.asarray(self.directions @ (self._with_returns / (self.sizes + penalty)))

    def error_sources(self, penalty: float) -> np.ndarray:
        """A matrix S, (p, k), for which S S' is the mean squared error of the coefficients.

        It has a column for each month's deviation from the mean of X'R, which allows for any
        dependence within a month. The other columns are the bias that the penalty causes, for
        true effects that are drawn from the prior at the scale of the estimates.
        """
        products = self._products
        shares = products.counts / products.counts.sum()
        scores = products.with_returns - np.outer(shares, products.with_returns.sum(axis=0))
        scores = scores[shares > 0]
        scores *= np.sqrt(len(scores) / (len(scores) - 1))
        shrunk = self.directions / (self.sizes + penalty)
        estimates = self._with_returns / (self.sizes + penalty)
        freedom = np.sum(self.sizes / (self.sizes + penalty))
        scale = np.sqrt(estimates @ estimates / freedom) if freedom else 0.0
        return np.hstack([shrunk @ (scores @ self.directions).T, scale * penalty * shrunk])


def adapted_weights(
    products: Products, design: Design, is_used: np.ndarray, penalty: float
) -> np.ndarray:
    """Each term's weight in the prior, from a first fit in which the used terms weigh 1.

    It is the term's squared size for each of its degrees of freedom, against that of all terms.
    """
    system = products.gram @ design.prior(is_used) + penalty * np.eye(design.n_columns)
    solved = np.linalg.solve(system, np.column_stack([products.gram, products.with_returns.sum(0)]))
    sizes = np.zeros(len(is_used))
    freedoms = np.zeros(len(is_used))
    for term, (columns, covariance) in enumerate(design.terms()):
        if is_used[term]:
            sizes[term] = solved[columns, -1] @ covariance @ solved[columns, -1]
            freedoms[term] = np.sum(solved[np.ix_(columns, columns)] * covariance)
    if not sizes.any():
        return is_used.astype(float)
    pull = _PULL_TO_EQUAL * freedoms[is_used].mean()
    return np.asarray(is_used * (sizes * freedoms.sum() / sizes.sum() + pull) / (freedoms + pull))


def held_out_losses(trained: Products, prior: np.ndarray, held_out: Products) -> np.ndarray:
    """For each of `PENALTIES`, the squared errors in the held-out months, less those of zero."""
    from scipy.linalg import lapack

    if not len(prior):
        return np.zeros(len(PENALTIES))
    root = _root(prior)
    # A tridiagonal form serves all penalties, and takes a third of the time of the eigenvectors.
    workspace = 64 * len(prior)
    packed, diagonal, beside, scales, _ = lapack.dsytrd(
        root.T @ trained.gram @ root, lower=True, lwork=workspace
    )

    def rotated(columns: np.ndarray, way: str) -> np.ndarray:
        rest = lapack.dormqr("L", way, packed[1:, :-1], scales, columns[1:], workspace)[0]
        return np.vstack([columns[:1], rest])

    with_returns = rotated((trained.with_returns.sum(axis=0) @ root)[:, None], "T")
    solved = [lapack.dgtsv(beside, diagonal + own, beside, with_returns)[3] for own in PENALTIES]
    path = (root @ rotated(np.hstack(solved), "N")).T
    errors = path @ held_out.gram - 2 * held_out.with_returns.sum(axis=0)
    return np.asarray(np.einsum("kp,kp->k", path, errors))


def _root(prior: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(prior + _JITTER * np.eye(len(prior)))
