"""The first pass's loop over a block's assets, from each one's rows to its coefficients."""

from twopass.two_pass.compiler.jit import entry, kernel
from twopass.two_pass.compiler.pointers import call_entry
from twopass.two_pass.kernels import prepare
from twopass.two_pass.kernels.condition import condition_number
from twopass.two_pass.kernels.sample import find_basis, gather_asset
from twopass.two_pass.kernels.workspaces import (
    EXACT_FIT,
    GIVEN_START,
    KEPT,
    NOT_CONVERGED,
    RIDGE_START,
    SINGULAR,
    UNDERDETERMINED,
    BlockFit,
)

_NEEDS_START = -1  # no status yet: the caller must give this asset's start


@kernel
def _solve(fit: BlockFit) -> int:
    """Set the present asset's `beta`, and return its status."""
    if not fit.has_start:
        months = gather_asset(fit.sample)
        if months <= fit.n_free:
            return UNDERDETERMINED
        if not find_basis(fit):
            return SINGULAR
        if not fit.monomials or not call_entry(fit.monomial_products, fit.monomials):
            prepare.direct_products(fit)
        n_usable = prepare.scale_gram(fit)
        if fit.scales[fit.n_columns] == 0.0:  # the free columns leave nothing of y
            for j in range(fit.n_columns):
                fit.beta[j] = 0.0
            return EXACT_FIT
        if not fit.choose_penalty and months <= fit.n_free + n_usable:
            return UNDERDETERMINED
        if fit.start_from == GIVEN_START:
            return _NEEDS_START
        if fit.start_from == RIDGE_START and not prepare.solve_ridge(fit):
            return SINGULAR
    fit.has_start = 0
    if fit.choose_penalty and not call_entry(fit.choose_penalty, fit.own_address):
        return NOT_CONVERGED
    return KEPT


@entry
def fit_assets(fit: BlockFit) -> int:
    """Fit from `sample.asset` to `stop`. Returns 0 if the caller must give a start and call again.

    Without a penalty, the start is at a ridge of zero, and is the solution.
    """
    sample = fit.sample
    while sample.asset < fit.stop:
        status = _solve(fit)
        if status == _NEEDS_START:
            return 0
        fit.status[sample.asset] = status
        if status <= EXACT_FIT:  # the asset has coefficients
            size = fit.n_free + prepare.unscale(fit)
            fit.condition_number[sample.asset] = condition_number(fit, size)
        sample.asset += 1
    return 1
