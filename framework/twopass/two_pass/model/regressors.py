"""The columns of the first pass: their order, their names and their values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Regressors:
    """The layout of the first pass's columns, for K factors, p instruments and q characteristics.

    The P = p + 1 *terms* are a constant (term 0) and the instruments. In order, the columns are
    products of two terms, of a term and a characteristic, of a factor and a term, and of a
    factor and a characteristic. The first two blocks give the intercept, the others the loadings.
    A function given as the option `groups` receives one, and answers with positions of columns.

    Attributes:
        factors: The names of the K factors.
        instruments: The names of the p instruments.
        characteristics: The names of the q characteristics.

    Examples:
        >>> twopass.Regressors(factors=("Mkt",), instruments=("dp",)).names
        ('const', '2*dp', 'dp*dp', 'Mkt', 'Mkt*dp')
    """

    factors: tuple[str, ...]
    instruments: tuple[str, ...] = ()
    characteristics: tuple[str, ...] = ()

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The names of the P terms."""
        return ("const", *self.instruments)

    @property
    def size(self) -> int:
        """d, the number of columns."""
        return self.n_intercept + len(self.factors) * (len(self.terms) + len(self.characteristics))

    @cached_property
    def n_intercept(self) -> int:
        """The number of columns in the first two blocks."""
        return self._n_pairs + len(self.terms) * len(self.characteristics)

    @cached_property
    def term_term(self) -> np.ndarray:
        """(P, P), symmetric: the column of the product of two terms, doubled if they differ."""
        table = np.zeros((len(self.terms),) * 2, dtype=np.int64)
        low, high = np.triu_indices(len(self.terms))
        table[low, high] = table[high, low] = np.arange(self._n_pairs)
        return table

    @cached_property
    def term_characteristic(self) -> np.ndarray:
        """(P, q): the column of a term times a characteristic."""
        return _numbered(self._n_pairs, len(self.terms), len(self.characteristics))

    @cached_property
    def factor_term(self) -> np.ndarray:
        """(K, P): the column of a factor times a term."""
        return _numbered(self.n_intercept, len(self.factors), len(self.terms))

    @cached_property
    def factor_characteristic(self) -> np.ndarray:
        """(K, q): the column of a factor times a characteristic."""
        first = self.n_intercept + self.factor_term.size
        return _numbered(first, len(self.factors), len(self.characteristics))

    @cached_property
    def free(self) -> np.ndarray:
        """The columns that are never penalised: the constant and the plain factors."""
        return np.concatenate([[0], self.factor_term[:, 0]])

    @cached_property
    def penalised(self) -> np.ndarray:
        """All other columns."""
        return np.setdiff1d(np.arange(self.size), self.free)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Each column's name, such as `2*dp*infl` or `HML*size`."""
        terms = [(), *((name,) for name in self.instruments)]
        pairs = zip(*np.triu_indices(len(terms)), strict=True)
        products = [
            *(terms[r] + terms[c] if r == c else ("2", *terms[r], *terms[c]) for r, c in pairs),
            *((*term, name) for term in terms for name in self.characteristics),
            *((factor, *term) for factor in self.factors for term in terms),
            *((factor, name) for factor in self.factors for name in self.characteristics),
        ]
        return tuple("*".join(product) or "const" for product in products)

    def values(
        self, factors: np.ndarray, instruments: np.ndarray, characteristics: np.ndarray
    ) -> np.ndarray:
        """One asset's regressors, (T, d), from arrays of (T, K), (T, p) and (T, q)."""
        scalers = with_constant(characteristics)
        return self._common(factors, with_constant(instruments)) * scalers[:, self._scaler_of]

    def _common(self, factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Compute each column without its characteristic, (T, d), which all assets share."""
        common = np.empty((len(terms), self.size))
        common[:, self.term_term] = terms[:, :, None] * terms[:, None, :] * self._doubling
        common[:, self.term_characteristic] = terms[:, :, None]
        common[:, self.factor_term] = factors[:, :, None] * terms[:, None, :]
        common[:, self.factor_characteristic] = factors[:, :, None]
        return common

    @cached_property
    def _scaler_of(self) -> np.ndarray:
        """The characteristic that scales each column, (d,), counted from 1; 0 for none."""
        scaler = np.zeros(self.size, dtype=np.uint32)
        numbers = np.arange(1, len(self.characteristics) + 1)
        scaler[self.term_characteristic] = scaler[self.factor_characteristic] = numbers
        return scaler

    @cached_property
    def _doubling(self) -> np.ndarray:
        return 2.0 - np.eye(len(self.terms))

    @cached_property
    def _n_pairs(self) -> int:
        return len(self.terms) * (len(self.terms) + 1) // 2


def with_constant(values: np.ndarray) -> np.ndarray:
    """Put a 1 in front of the last axis."""
    result = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    result[..., 0] = 1.0
    result[..., 1:] = values
    return result


def intercepts_and_loadings(
    regressors: Regressors, coefficients: np.ndarray, terms: np.ndarray, characteristics: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute one month's intercepts a_t, (n,), and loadings b_t, (n, K).

    The coefficients are (n, d), the month's terms (P,), and its characteristics (n, q).
    """
    n_assets = len(coefficients)
    (n_factors, n_terms) = regressors.factor_term.shape
    n_pairs = regressors._n_pairs
    first = regressors.n_intercept
    q = len(regressors.characteristics)
    last = first + n_factors * n_terms
    pairs = np.empty(n_pairs)
    pairs[regressors.term_term] = terms[:, None] * terms * regressors._doubling
    intercepts = coefficients[:, :n_pairs] @ pairs
    on_terms = coefficients[:, first:last].reshape(n_assets, n_factors, n_terms)
    loadings = np.einsum("iks,s->ik", on_terms, terms)
    if q:
        on_mixed = coefficients[:, n_pairs:first].reshape(n_assets, n_terms, q)
        intercepts += np.einsum("ism,im->is", on_mixed, characteristics) @ terms
        on_characteristics = coefficients[:, last:].reshape(n_assets, n_factors, q)
        loadings += np.einsum("ikm,im->ik", on_characteristics, characteristics)
    return intercepts, loadings


def _numbered(first: int, rows: int, columns: int) -> np.ndarray:
    return first + np.arange(rows * columns, dtype=np.int64).reshape(rows, columns)
