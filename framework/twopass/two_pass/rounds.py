"""The rounds that follow a two-pass strategy's first pass."""

from collections.abc import Callable
from functools import partial

import numpy as np

from twopass.contract.data import Block
from twopass.contract.strategies import Arrays, Round
from twopass.two_pass.model import diagnostics, history, score_test, second_pass
from twopass.two_pass.model.regression_data import FittedBlock
from twopass.two_pass.model.second_pass import Stage
from twopass.two_pass.model.selection import selection_counts

BlockReader = Callable[[Block, Arrays, Arrays], FittedBlock]
"""How a strategy turns a round's `(block, fitted, shared)` into the assets' regressions."""


def second_pass_rounds(
    read: BlockReader, *, after_ols: bool, keep_own_history: bool
) -> list[Round]:
    """List the rounds that estimate nu: by pooled, and then by weighted least squares.

    Args:
        read: What gives a block's regressions.
        after_ols: Add a round for the bias and the covariance of nu. After a penalised first pass
            the bias correction would make nu worse.
        keep_own_history: Keep each asset's `history.own_history`, so that its forecasts do not
            extrapolate.
    """
    update = partial(_own_history, read) if keep_own_history else None
    rounds = [
        Round(sums=partial(_pooled_sums, read), finish=_finish_pooled),
        Round(sums=partial(_weighted_sums, read), finish=_finish_weighted, update=update),
    ]
    if after_ols:
        rounds.append(Round(sums=partial(_corrected_sums, read), finish=_finish_corrected))
    return rounds


def has_second_pass(shared: Arrays) -> bool:
    """Tell whether a fit holds a second pass. A subclass's own `rounds` may leave it out."""
    return shared.keys() >= {"F", "nu", "nu_identified", "count_assets"}


def diagnostic_rounds(read: BlockReader) -> list[Round]:
    """List the rounds of `model.diagnostics`. Without a second pass they do nothing."""
    keep_moments = Round(
        sums=None, finish=lambda totals, shared: {}, update=partial(_moments, read)
    )
    step_nu = Round(
        sums=partial(_step_sums, read), finish=partial(_finish_diagnostic, diagnostics.finish_step)
    )
    diagnose = Round(
        sums=partial(_final_sums, read), finish=partial(_finish_diagnostic, diagnostics.finish)
    )
    return [keep_moments, *[step_nu] * score_test.STEPS, diagnose]


def _pooled_sums(read: BlockReader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    """Take the pooled sums, and in the same visit count what the first pass selected."""
    data = read(block, fitted, shared)
    months = block.observed.sum(axis=0)
    counts = selection_counts(data.regressors, data.coefficients, fitted["arbitrage"], months)
    return second_pass.cross_section_sums(Stage.POOLED, data) | counts


def _weighted_sums(read: BlockReader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    data = read(block, fitted, shared)
    return second_pass.cross_section_sums(Stage.WEIGHTED, data, shared["nu_pooled"])


def _corrected_sums(read: BlockReader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    data = read(block, fitted, shared)
    return second_pass.cross_section_sums(Stage.CORRECTED, data, shared["nu"])


def _finish_pooled(totals: Arrays, shared: Arrays) -> Arrays:
    counts = {name: values for name, values in totals.items() if name.startswith("count_")}
    nu, _ = second_pass.estimate_nu(totals)
    return {"nu_pooled": nu, **counts}


def _finish_weighted(totals: Arrays, shared: Arrays) -> Arrays:
    nu, identified = second_pass.estimate_nu(totals)
    if not totals["normal"].any():  # no asset entered the second pass
        nu = np.full(nu.shape, np.nan)
    return {"nu": nu, "nu_identified": identified}


def _finish_corrected(totals: Arrays, shared: Arrays) -> Arrays:
    unbiased, covariance = second_pass.correct_bias(shared["nu"], totals)
    return {"nu_unbiased": unbiased, "nu_covariance": covariance}


def _own_history(read: BlockReader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    return history.own_history(read(block, fitted, shared))


def _moments(read: BlockReader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    if not has_second_pass(shared):
        return {}
    return diagnostics.moments_to_keep(read(block, fitted, shared))


def _step_sums(read: BlockReader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    if not has_second_pass(shared):
        return {}
    return diagnostics.step_sums(read(block, fitted, shared), shared, fitted)


def _final_sums(read: BlockReader, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    if not has_second_pass(shared):
        return {}
    return diagnostics.final_sums(read(block, fitted, shared), shared)


def _finish_diagnostic(
    finish: Callable[[Arrays, Arrays], Arrays], totals: Arrays, shared: Arrays
) -> Arrays:
    return finish(totals, shared) if has_second_pass(shared) else {}
