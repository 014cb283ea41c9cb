"""From raw instruments and a fit's shared arrays to factor means and risk premia."""

from collections.abc import Mapping

import numpy as np

from twopass.errors import FitError
from twopass.two_pass.model.regressors import with_constant

Arrays = Mapping[str, np.ndarray]

_DEPENDENT = 1e-10


def instrument_scaling(instruments: np.ndarray, *, standardise: bool, clip: bool) -> Arrays:
    """Return the arrays that turn any month's instruments into terms, from the training window."""
    count = instruments.shape[1]
    return {
        "instrument_mean": instruments.mean(axis=0) if standardise else np.zeros(count),
        "instrument_sd": instruments.std(axis=0) if standardise else np.ones(count),
        "instrument_low": instruments.min(axis=0) if clip else np.full(count, -np.inf),
        "instrument_high": instruments.max(axis=0) if clip else np.full(count, np.inf),
    }


def terms_of(instruments: np.ndarray, shared: Arrays) -> np.ndarray:
    """Return the terms, a constant and the scaled instruments, for one month or many."""
    clipped = np.minimum(
        np.maximum(instruments, shared["instrument_low"]), shared["instrument_high"]
    )
    return with_constant((clipped - shared["instrument_mean"]) / shared["instrument_sd"])


def expected_factors(terms: np.ndarray, shared: Arrays) -> np.ndarray:
    """Return E[f_t] = F Z from the terms Z, raised to the floor where there is one."""
    return np.asarray(np.maximum(terms @ shared["F"].T, shared["floor"]))


def nu_matrix(shared: Arrays, name: str = "nu") -> np.ndarray:
    """Arrange nu as the matrix N = Lambda - F, (K, P). A constant nu is its first column."""
    matrix = np.zeros(shared["F"].shape)
    values = shared[name].reshape(len(matrix), -1)
    matrix[:, : values.shape[1]] = values
    return matrix


def risk_premia(terms: np.ndarray, shared: Arrays) -> np.ndarray:
    """Return the risk premia lambda_t = N Z + E[f_t]."""
    return np.asarray(terms @ nu_matrix(shared).T + expected_factors(terms, shared))


def check_independent(values: np.ndarray, names: tuple[str, ...], kind: str) -> None:
    """Fail, naming the culprits, unless the columns and a constant are linearly independent."""
    if not names:
        return
    if len(values) <= len(names):
        raise FitError(f"{len(values)} months are too few for {len(names)} {kind}s.")
    spread = values.std(axis=0)
    constant = spread <= _DEPENDENT * np.abs(values).max(axis=0)
    if constant.any():
        raise FitError(f"The {kind} {names[constant.argmax()]!r} is constant.")
    _, sizes, directions = np.linalg.svd((values - values.mean(0)) / spread, full_matrices=False)
    involved = (np.abs(directions[sizes <= _DEPENDENT * sizes[0]]) > 1e-6).any(axis=0)
    if involved.any():
        culprits = ", ".join(repr(name) for name, bad in zip(names, involved, strict=True) if bad)
        raise FitError(f"The {kind}s {culprits} are collinear.")
