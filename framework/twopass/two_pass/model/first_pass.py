"""The first pass over a block of assets: regressions, then trimming."""

import numpy as np

from twopass.contract.status import Status
from twopass.errors import StrategyError
from twopass.two_pass.model.groups import Groups, has_arbitrage
from twopass.two_pass.model.regression import Design, Regression
from twopass.two_pass.model.regressors import Regressors
from twopass.two_pass.model.solver import Penalty


def first_pass(
    regressors: Regressors,
    returns: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray,
    characteristics: np.ndarray,
    *,
    groups: Groups = (),
    penalty: Penalty | None = None,
    max_condition: float = 15.0,
    unit_length: bool = True,
) -> dict[str, np.ndarray]:
    """Fit each column of `returns`, (T, n), where it is not NaN; by OLS if there is no penalty.

    Assets that could not be fitted have zero coefficients. Trimmed ones keep theirs.
    """
    free, penalised = regressors.free, regressors.penalised
    common = regressors._common(factors, terms)
    regression = Regression(
        Design(common[:, free], common[:, penalised], regressors._scaler_of[penalised]),
        returns,
        characteristics,
        _among_penalised(regressors, groups),
        penalty,
    )
    regression.use_structure(regressors, np.column_stack([terms, factors]))
    fits = regression.fit(unit_length=unit_length)
    status, condition = fits.status.astype(np.int8), fits.condition_number
    status[condition > max_condition] = Status.ILL_CONDITIONED
    coefficients = np.empty((len(status), regressors.size))
    coefficients[:, free], coefficients[:, penalised] = fits.free, fits.penalised
    usable = np.ones(coefficients.shape, dtype=bool)
    usable[:, penalised] = fits.usable
    grid_index, delta = fits.grid_index, fits.delta
    if unit_length:
        singular = condition == np.inf
        status[singular], coefficients[singular], usable[singular] = Status.SINGULAR, 0.0, True
        grid_index[singular], delta[singular] = -1, np.nan
    # A column that the user's groups leave out is a restriction, not a degenerate column.
    if penalty is not None:
        usable[:, np.setdiff1d(penalised, [j for group in groups for j in group])] = True
    fitted: dict[str, np.ndarray] = {
        "status": status,
        "coefficients": coefficients,
        "condition_number": condition,
        "arbitrage": has_arbitrage(regressors, coefficients != 0, usable),
    }
    return fitted if penalty is None else fitted | {"grid_index": grid_index, "delta": delta}


def for_kernels(values: np.ndarray) -> np.ndarray:
    """Doubles in C order, as the kernels read them."""
    return np.ascontiguousarray(values, dtype=np.float64)


def _among_penalised(regressors: Regressors, groups: Groups) -> list[list[int]]:
    position = {int(column): j for j, column in enumerate(regressors.penalised)}
    for group in groups:
        if len(set(group)) != len(group) or not len(group) or not position.keys() >= set(group):
            raise StrategyError(
                f"groups returned {list(group)}. Each group must list one or more different "
                "columns from regressors.penalised."
            )
    return [[position[column] for column in group] for group in groups]
