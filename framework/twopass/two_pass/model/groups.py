"""Which columns enter a model together, and the test of a support for arbitrage."""

from collections.abc import Sequence

import numpy as np

from twopass.two_pass.model.regressors import Regressors

Groups = Sequence[Sequence[int]]


def no_arbitrage_groups(regressors: Regressors) -> list[list[int]]:
    """List the groups of columns that the paper's lasso selects together.

    A loading may move with a variable only if the intercept does too, so no union of these groups
    admits arbitrage by its choice of columns (Bakalli, Guerrier and Scaillet, 2022).

    Args:
        regressors: The layout of the first pass's columns.

    Returns:
        For each group, the positions of its columns in `regressors.names`.

    Examples:
        >>> columns = twopass.Regressors(factors=("Mkt",), instruments=("dp",))
        >>> [[columns.names[j] for j in group] for group in twopass.no_arbitrage_groups(columns)]
        [['2*dp'], ['dp*dp', 'Mkt*dp']]
    """
    n_terms = len(regressors.terms)
    n_factors = len(regressors.factors)
    off_diagonal = regressors.term_term[np.triu_indices(n_terms, 1)]
    groups = [[column] for column in off_diagonal]
    for term in range(1, n_terms):
        square = regressors.term_term[term, term]
        groups += [[square, regressors.factor_term[k, term]] for k in range(n_factors)]
    for m in range(len(regressors.characteristics)):
        shared = regressors.term_characteristic[:, m]
        groups += [[*shared, regressors.factor_characteristic[k, m]] for k in range(n_factors)]
    return [[int(column) for column in group] for group in groups]


def single_columns(regressors: Regressors) -> list[list[int]]:
    """Make every penalised column a group of its own, which gives the lasso."""
    return [[int(column)] for column in regressors.penalised]


def has_arbitrage(regressors: Regressors, support: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Tell which supports, (n, d), admit arbitrage by the paper's test.

    A support passes if the intercept moves with a variable exactly when some loading does. Columns
    that are not `usable` are ignored.
    """
    squares = np.diag(regressors.term_term)[None, 1:]
    breached = np.zeros(len(support), dtype=bool)
    for intercept, loading in (
        (squares, regressors.factor_term[:, 1:]),
        (regressors.term_characteristic, regressors.factor_characteristic),
    ):
        moves = support[:, loading].any(axis=1, keepdims=True)
        testable = usable[:, intercept] & usable[:, loading].any(axis=1, keepdims=True)
        breached |= ((support[:, intercept] != moves) & testable).any(axis=(1, 2))
    return breached
