"""A two-pass fit's diagnostics as tables, each result with its meaning in words.

The column `trust` is `approximate` where a diagnostic held up in the simulations, `conservative` or
`liberal` where it raised too few or too many alarms, and `none` where there is no result.
docs/diagnostics.md gives the evidence.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from twopass.contract.strategies import Arrays
from twopass.two_pass.model import diagnostics
from twopass.two_pass.model.diagnostics import Counts, Obstacle, Obstacles
from twopass.two_pass.model.noise_correction import LARGEST_SHARE
from twopass.two_pass.model.score_test import NEAR_MONTHS, Outcome, ScoreTests

DIAGNOSTIC_COLUMNS = {
    "test": "text", "statistic": "ratio", "df": "ratio", "p_value": "ratio", "trust": "text",
    "n_assets": "count", "note": "text",
}  # fmt: skip
EIGENVALUE_COLUMNS = {
    "rank": "count", "eigenvalue": "ratio", "threshold": "ratio", "above_threshold": "flag",
}  # fmt: skip

LEVEL = 0.05
HIGH_NOISE = 0.5
_MOST_SLACK = 0.25  # standard errors of the statistic
_ASSETS_TO_COUNT = 20  # with fewer, the correlation of two neighbours passes for a factor
_TOO = {"conservative": "rarely", "liberal": "often"}
_SCORE_TESTS = ("no-arbitrage", "no-arbitrage-robust", "serial-correlation")
_PENALISED = "the first pass is penalised, and the diagnostics hold after OLS only"
_NOT_COMPUTED = (
    "a run computes diagnostics for the last fit of each split only, and release 1.0 computed "
    "none. Call twopass.fit on this window for them"
)
_REASONS = {
    Obstacle.FEW_ASSETS: "too few assets entered the second pass ({0.assets:,})",
    Obstacle.FEW_MONTHS: (
        f"too few months hold returns ({{0.months}}; it takes {diagnostics.FEWEST_MONTHS})"
    ),
    Obstacle.MANY_MONTHS: (
        f"the window has over {diagnostics.MOST_MONTHS:,} months, which would take too much memory"
    ),
    Obstacle.MANY_REGRESSORS: (
        f"the model has over {diagnostics.MOST_REGRESSORS} regressors, which would take too much "
        "memory"
    ),
    Obstacle.SINGULAR: "some asset's regressors are singular, or nearly so. Lower max_condition",
    Obstacle.FULL_LEVERAGE: (
        "{0.full_leverage:,} of {0.assets:,} assets have a month with a leverage of one, which "
        "alone decides a coefficient. Look for a variable that moves in one month only"
    ),
    Obstacle.DROPPED_COLUMNS: (
        "{0.incomplete:,} of {0.assets:,} assets lost a column that a constant and the factors "
        "explain, as when an instrument never moves in their months"
    ),
    Obstacle.UNIDENTIFIED: "the assets' loadings are singular, so they do not identify nu",
    Obstacle.NOT_OLS: "the coefficients are not those of OLS, which the diagnostics assume",
}


class _Row(NamedTuple):
    """One row of the table of diagnostics. The defaults are those of a test without a result."""

    test: str
    statistic: float = np.nan
    df: float = np.nan
    p_value: float = np.nan
    trust: str = "none"
    n_assets: int = 0
    note: str = ""


class _Trust(NamedTuple):
    """How far to trust a test, and why it errs if it does."""

    label: str
    cause: str = ""


def diagnostic_table(shared: Arrays) -> pd.DataFrame:
    """Tabulate the same five diagnostics for every fit. One without a result says why."""
    if "diagnostic_obstacles" in shared:
        obstacles = Obstacles(*shared["diagnostic_obstacles"])
        counts = Counts(*shared["diagnostic_counts"])
        rows = [
            *_score_test_rows(shared, counts, obstacles.score_tests),
            _omitted_factors_row(shared, counts, obstacles.omitted_factors),
            _noise_row(shared, counts, obstacles.noise_correction),
        ]
    else:
        reason = _NOT_COMPUTED if "nu_unbiased" in shared else _PENALISED
        tests = (*_SCORE_TESTS, "omitted-factors", "noise-share")
        rows = [_no_result(test, reason) for test in tests]
    return pd.DataFrame(rows, columns=list(DIAGNOSTIC_COLUMNS))


def eigenvalue_table(shared: Arrays) -> pd.DataFrame:
    """Tabulate the residuals' first eigenvalues beside the threshold, if the fit has them."""
    values = shared.get("residual_eigenvalues", np.zeros(0))
    threshold = np.full(len(values), shared.get("eigenvalue_threshold", np.nan))
    return pd.DataFrame(
        {
            "rank": np.arange(1, len(values) + 1),
            "eigenvalue": values,
            "threshold": threshold,
            "above_threshold": values > threshold,
        }
    )


def findings(table: pd.DataFrame) -> list[str]:
    """Sum up one fit's rows of `diagnostic_table` in a few sentences."""
    rows = table.set_index("test")
    if rows["note"].nunique() == 1:  # one reason keeps all tests from a result
        return [rows["note"].iloc[0]]

    def note(test: str, subject: str = "") -> str:
        """The note of a test without a result does not say what was tested, so add that."""
        text = rows["note"][test]
        return f"{subject}. {text}" if rows["trust"][test] == "none" else text

    rejects = rows["p_value"] < LEVEL
    if rejects["serial-correlation"]:
        sentences = [note("serial-correlation"), note("no-arbitrage-robust")]
    else:
        sentences = [note("no-arbitrage", "No arbitrage")]
        if rejects["no-arbitrage"] != rejects["no-arbitrage-robust"]:
            sentences.append(note("no-arbitrage-robust"))
    sentences.append(note("omitted-factors", "Omitted factors"))
    sentences.append(note("noise-share", "Corrected nu"))
    return sentences


def noise_note(share: float) -> str:
    """Say what the largest noise share means, and which estimate of nu to quote."""
    found = f"Up to {min(share, 1):.0%} of the spread in the loadings is noise"
    if share <= HIGH_NOISE:
        return f"{found}. Quote the corrected nu and Lambda, with their standard errors."
    return (
        f"{found}, which is over a half: the uncorrected Lambda is biased toward zero, and the "
        "corrected one is noisier. Quote the corrected intervals, and rely on neither estimate."
    )


def _no_result(test: str, reason: str) -> _Row:
    return _Row(test, note=f"No result: {reason}.")


def _score_test_rows(shared: Arrays, counts: Counts, obstacle: Obstacle) -> list[_Row]:
    if obstacle != Obstacle.NONE:
        return [_no_result(test, _REASONS[obstacle].format(counts)) for test in _SCORE_TESTS]
    tests = ScoreTests.from_array(shared["score_tests"])
    return [
        _no_arbitrage_row(shared, counts, tests, is_robust=False),
        _no_arbitrage_row(shared, counts, tests, is_robust=True),
        _serial_correlation_row(tests.serial, counts),
    ]


def _no_arbitrage_row(
    shared: Arrays, counts: Counts, tests: ScoreTests, *, is_robust: bool
) -> _Row:
    outcome = tests.robust if is_robust else tests.plain
    subject = "The robust score test" if is_robust else "The score test"
    if outcome.p_value < LEVEL:
        note = (
            f"{subject} rejects no arbitrage ({_p(outcome.p_value)}): some assets earn returns "
            "that their loadings do not explain."
        )
    else:
        note = f"{subject} does not reject no arbitrage ({_p(outcome.p_value)})."
    trust = _trust_in_test(shared, tests.serial, is_robust=is_robust)
    if trust.cause:
        note += f" It rejects too {_TOO[trust.label]} where, as here, {trust.cause}."
    elif not is_robust:
        note += " It assumes that errors are uncorrelated over time."
    if counts.tested < counts.assets:
        note += (
            f" It leaves out {counts.assets - counts.tested:,} of {counts.assets:,} assets, for a "
            "leverage of one or a lost column."
        )
    test = "no-arbitrage-robust" if is_robust else "no-arbitrage"
    return _Row(test, **outcome._asdict(), trust=trust.label, n_assets=counts.tested, note=note)


def _trust_in_test(shared: Arrays, serial: Outcome, *, is_robust: bool) -> _Trust:
    """Judge a test of no arbitrage by the first condition under which it erred in simulations."""
    if shared["score_slack"] > _MOST_SLACK:
        return _Trust("liberal", "its search for the best nu has not settled")
    if "noise_shares" in shared and shared["noise_shares"].max() > LARGEST_SHARE:
        return _Trust("conservative", "the loadings on some factor are nearly all noise")
    if serial.p_value < LEVEL and serial.statistic > 0:
        return _Trust("liberal", "residuals persist from month to month")
    if serial.p_value < LEVEL and serial.statistic < 0 and not is_robust:
        return _Trust("conservative", "residuals reverse from month to month")
    if eigenvalue_table(shared)["above_threshold"].any() and not is_robust:
        return _Trust("conservative", "a factor is omitted")
    return _Trust("approximate")


def _serial_correlation_row(serial: Outcome, counts: Counts) -> _Row:
    if serial.p_value < LEVEL:
        kind = "negatively" if serial.statistic < 0 else "positively"
        note = (
            f"Residuals up to {NEAR_MONTHS} months apart are {kind} correlated "
            f"({_p(serial.p_value)}), so quote the robust test of no arbitrage."
        )
    else:
        note = (
            f"Residuals of nearby months show no correlation that matters ({_p(serial.p_value)})."
        )
    return _Row(
        "serial-correlation",
        **serial._asdict(),
        trust="approximate",
        n_assets=counts.tested,
        note=note,
    )


def _omitted_factors_row(shared: Arrays, counts: Counts, obstacle: Obstacle) -> _Row:
    if obstacle != Obstacle.NONE:
        return _no_result("omitted-factors", _REASONS[obstacle].format(counts))
    values = shared["residual_eigenvalues"]
    threshold = shared["eigenvalue_threshold"]
    count = int((values > threshold).sum())
    found = {0: "no omitted factor", 1: "1 omitted factor"}.get(count, f"{count} omitted factors")
    note = (
        f"The residuals show {found}: the largest common component holds {values.max():.1%} of "
        f"their variance, and a factor counts from {threshold:.1%}."
    )
    trust = "approximate"
    if counts.assets < _ASSETS_TO_COUNT:
        trust = "liberal"
        note += " So few assets often show a false factor."
    return _Row("omitted-factors", float(count), trust=trust, n_assets=counts.assets, note=note)


def _noise_row(shared: Arrays, counts: Counts, obstacle: Obstacle) -> _Row:
    if obstacle != Obstacle.NONE:
        return _no_result("noise-share", _REASONS[obstacle].format(counts))
    share = float(shared["noise_shares"].max())
    note = noise_note(share)
    return _Row("noise-share", share, trust="approximate", n_assets=counts.assets, note=note)


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"
