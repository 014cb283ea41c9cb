"""The first pass over a block of assets: regressions, then trimming."""

import numpy as np

from twopass.contract.status import Status
from twopass.errors import StrategyError
from twopass.two_pass.model.groups import Groups, has_arbitrage
from twopass.two_pass.model.regression import Design, Regression
from twopass.two_pass.model.regression_data import RegressionData
from twopass.two_pass.model.regressors import Regressors
from twopass.two_pass.model.solver import Penalty


def first_pass(
    data: RegressionData,
    *,
    groups: Groups = (),
    penalty: Penalty | None = None,
    max_condition: float = 15.0,
    unit_length: bool = True,
) -> dict[str, np.ndarray]:
    """Regress each asset's returns on its regressors, and trim the ill-conditioned assets.

    With a penalty this is the first pass of Bakalli, Guerrier and Scaillet (2022), and without one
    the OLS of Gagliardini, Ossola and Scaillet (2016). See "First pass" in docs/method.md.

    Args:
        data: The block's n assets.
        groups: The columns that the penalty selects together.
        penalty: The settings of the overlap group lasso.
        max_condition: The largest condition number of a kept asset's selected columns.
        unit_length: Whether those columns are scaled to unit length first.

    Returns:
        Each asset's `status`, `coefficients`, `condition_number` and `arbitrage`, and with a
        penalty the chosen `delta` and its `grid_index`. Assets that could not be fitted have zero
        coefficients. Trimmed ones keep theirs.
    """
    regressors = data.regressors
    free = regressors.free
    penalised = regressors.penalised
    common = regressors._common(data.factors, data.terms)
    regression = Regression(
        Design(common[:, free], common[:, penalised], regressors._scaler_of[penalised]),
        data.returns,
        data.characteristics,
        _among_penalised(regressors, groups),
        penalty,
    )
    regression.use_structure(regressors, np.column_stack([data.terms, data.factors]))
    results = regression.fit(unit_length=unit_length)

    status = results.status.astype(np.int8)
    status[results.condition_number > max_condition] = Status.ILL_CONDITIONED
    coefficients = np.empty((len(status), regressors.size))
    coefficients[:, free] = results.free
    coefficients[:, penalised] = results.penalised
    usable = np.ones(coefficients.shape, dtype=bool)
    usable[:, penalised] = results.usable
    if unit_length:  # unscaled columns can look singular through their units alone
        singular = results.condition_number == np.inf
        status[singular] = Status.SINGULAR
        coefficients[singular] = 0.0
        usable[singular] = True
        results.grid_index[singular] = -1
        results.delta[singular] = np.nan
    if penalty is not None:
        # A column that the user's groups leave out is a restriction, not a degenerate column.
        in_some_group = [column for group in groups for column in group]
        usable[:, np.setdiff1d(penalised, in_some_group)] = True

    fitted: dict[str, np.ndarray] = {
        "status": status,
        "coefficients": coefficients,
        "condition_number": results.condition_number,
        "arbitrage": has_arbitrage(regressors, coefficients != 0, usable),
    }
    if penalty is not None:
        fitted |= {"grid_index": results.grid_index, "delta": results.delta}
    return fitted


def _among_penalised(regressors: Regressors, groups: Groups) -> list[list[int]]:
    """Check the groups, and renumber their columns among the penalised ones alone."""
    position = {int(column): j for j, column in enumerate(regressors.penalised)}
    for group in groups:
        if len(set(group)) != len(group) or not len(group) or not position.keys() >= set(group):
            raise StrategyError(
                f"groups returned {list(group)}. Each group must list one or more different "
                "columns from regressors.penalised."
            )
    return [[position[column] for column in group] for group in groups]
