"""The rounds that follow a two-pass strategy's first pass."""

from collections.abc import Callable
from functools import partial

import numpy as np

from twopass.contract.data import Block
from twopass.contract.strategies import Arrays, Round
from twopass.two_pass.model import diagnostics, history, score_test, second_pass
from twopass.two_pass.model.batches import Regressions
from twopass.two_pass.model.selection import selection_counts

Reader = Callable[[Block, Arrays, Arrays], Regressions]
"""How a strategy turns a round's `(block, fitted, shared)` into the assets' regressions."""


def second_pass_rounds(read: Reader, *, after_ols: bool, guarded: bool) -> list[Round]:
    """Pooled, then weighted least squares for nu; after OLS also its bias and its covariance."""
    guard = partial(_own_history, read) if guarded else None
    rounds = [
        Round(sums=partial(_first_sums, read), finish=_finish_pooled),
        Round(sums=partial(_sums, read, "weighted"), finish=_finish_weighted, update=guard),
        Round(sums=partial(_sums, read, "corrected"), finish=_finish_corrected),
    ]
    # After a penalised first pass the bias correction makes nu worse.
    return rounds if after_ols else rounds[:2]


def has_second_pass(shared: Arrays) -> bool:
    """False for a subclass whose own `rounds` leave it out."""
    return shared.keys() >= {"F", "nu", "nu_identified", "count_assets"}


def diagnostic_rounds(read: Reader) -> list[Round]:
    keep = Round(sums=None, finish=lambda totals, shared: {}, update=partial(_moments, read))
    step, last = partial(_step_sums, read), partial(_final_sums, read)
    steps = [Round(sums=step, finish=partial(_finish_diagnostic, diagnostics.finish_step))]
    finish = partial(_finish_diagnostic, diagnostics.finish)
    return [keep, *steps * score_test.STEPS, Round(sums=last, finish=finish)]


def _sums(
    read: Reader, stage: second_pass.Stage, block: Block, fitted: Arrays, shared: Arrays
) -> dict[str, np.ndarray]:
    data = read(block, fitted, shared)
    return second_pass.cross_section_sums(
        stage,
        *(data.regressors, data.returns, data.factors, data.terms, data.characteristics),
        data.coefficients,
        included=data.included,
        nu=None if stage == "pooled" else shared["nu_pooled" if stage == "weighted" else "nu"],
    )


def _first_sums(read: Reader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    regressors, months = read(block, fitted, shared).regressors, block.observed.sum(axis=0)
    counts = selection_counts(regressors, fitted["coefficients"], fitted["arbitrage"], months)
    return _sums(read, "pooled", block, fitted, shared) | counts


def _finish_pooled(totals: Arrays, shared: Arrays) -> Arrays:
    counts = {name: values for name, values in totals.items() if name.startswith("count_")}
    return {"nu_pooled": second_pass.estimate_nu(totals)[0], **counts}


def _finish_weighted(totals: Arrays, shared: Arrays) -> Arrays:
    nu, identified = second_pass.estimate_nu(totals)
    if not totals["normal"].any():
        nu = np.full(nu.shape, np.nan)
    return {"nu": nu, "nu_identified": identified}


def _finish_corrected(totals: Arrays, shared: Arrays) -> Arrays:
    unbiased, covariance = second_pass.correct_bias(shared["nu"], totals)
    return {"nu_unbiased": unbiased, "nu_covariance": covariance}


def _own_history(read: Reader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    return history.own_history(read(block, fitted, shared))


def _moments(read: Reader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    if not has_second_pass(shared):
        return {}
    return diagnostics.moments_to_keep(read(block, fitted, shared))


def _step_sums(read: Reader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    if not has_second_pass(shared):
        return {}
    return diagnostics.step_sums(read(block, fitted, shared), shared, fitted)


def _final_sums(read: Reader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    if not has_second_pass(shared):
        return {}
    return diagnostics.final_sums(read(block, fitted, shared), shared)


def _finish_diagnostic(
    finish: Callable[[Arrays, Arrays], Arrays], totals: Arrays, shared: Arrays
) -> Arrays:
    return finish(totals, shared) if has_second_pass(shared) else {}
