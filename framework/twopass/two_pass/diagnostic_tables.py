"""A two-pass fit's diagnostics as tables, each result with its meaning in words.

The column `trust` is `approximate` where a diagnostic held up in the simulations, `conservative` or
`liberal` where it raised too few or too many alarms, and `none` where there is no result.
docs/diagnostics.md gives the evidence.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.strategies import Arrays
from twopass.two_pass.model import diagnostics
from twopass.two_pass.model.diagnostics import Counts, Obstacle
from twopass.two_pass.model.noise_correction import LARGEST_SHARE
from twopass.two_pass.model.score_test import NEAR_MONTHS

Row = tuple[Any, ...]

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
_TESTS = (
    ("no-arbitrage", "no-arbitrage-robust", "serial-correlation"),
    ("omitted-factors",),
    ("noise-share",),
)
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


def diagnostic_table(shared: Arrays) -> pd.DataFrame:
    """The same five rows for every fit. One without a result says why."""
    counts = Counts(*shared.get("diagnostic_counts", ()))
    rows: list[Row] = []
    for part, (tests, describe) in enumerate(zip(_TESTS, (_tests, _count, _noise), strict=True)):
        if reason := _why_no_result(shared, part, counts):
            nothing = (np.nan, np.nan, np.nan, "none", 0, f"No result: {reason}.")
            rows += [(test, *nothing) for test in tests]
        else:
            rows += [
                (test, *row) for test, row in zip(tests, describe(shared, counts), strict=True)
            ]
    return pd.DataFrame(rows, columns=list(DIAGNOSTIC_COLUMNS))


def eigenvalue_table(shared: Arrays) -> pd.DataFrame:
    """The residuals' first eigenvalues beside the threshold; empty if there is no result."""
    values = shared.get("residual_eigenvalues", np.zeros(0))
    limit = np.full(len(values), shared.get("eigenvalue_threshold", np.nan))
    columns = np.arange(1, len(values) + 1), values, limit, values > limit
    return pd.DataFrame(dict(zip(EIGENVALUE_COLUMNS, columns, strict=True)))


def findings(table: pd.DataFrame) -> list[str]:
    """What a fit's rows of `diagnostic_table` come to, in a few sentences."""
    rows = table.set_index("test")
    if rows["note"].nunique() == 1:
        return [rows["note"].iloc[0]]
    plain, robust, serial = (rows["p_value"][test] < LEVEL for test in _TESTS[0])
    shown = {"serial-correlation": ""} if serial else {"no-arbitrage": "No arbitrage"}
    if serial or plain != robust:
        shown["no-arbitrage-robust"] = ""
    shown |= {"omitted-factors": "Omitted factors", "noise-share": "Corrected nu"}
    return [
        f"{subject}. {rows['note'][test]}" if rows["trust"][test] == "none" else rows["note"][test]
        for test, subject in shown.items()
    ]


def noise_note(share: float) -> str:
    """What the largest noise share means, and which estimate of nu to quote."""
    found = f"Up to {min(share, 1):.0%} of the spread in the loadings is noise"
    if share <= HIGH_NOISE:
        return f"{found}. Quote the corrected nu and Lambda, with their standard errors."
    return (
        f"{found}, which is over a half: the uncorrected Lambda is biased toward zero, and the "
        "corrected one is noisier. Quote the corrected intervals, and rely on neither estimate."
    )


def _why_no_result(shared: Arrays, part: int, counts: Counts) -> str:
    if "diagnostic_obstacles" not in shared:
        return _NOT_COMPUTED if "nu_unbiased" in shared else _PENALISED
    return _REASONS.get(shared["diagnostic_obstacles"][part], "").format(counts)


def _tests(shared: Arrays, counts: Counts) -> Iterator[Row]:
    *tests, serial = shared["score_tests"]
    left_out = ""
    if counts.tested < counts.assets:
        left_out = (
            f" It leaves out {counts.assets - counts.tested:,} of {counts.assets:,} assets, for a "
            "leverage of one or a lost column."
        )
    names = "The score test", "The robust score test"
    for test, name, is_robust in zip(tests, names, (False, True), strict=True):
        trust, cause = _trust_in_test(shared, is_robust)
        doubt = f" It rejects too {_TOO[trust]} where, as here, {cause}." if cause else ""
        if not (cause or is_robust):
            doubt = " It assumes that errors are uncorrelated over time."
        yield *test, trust, counts.tested, f"{_outcome(name, test[2])}{doubt}{left_out}"
    note = f"Residuals of nearby months show no correlation that matters ({_p(serial[2])})."
    if serial[2] < LEVEL:
        kind = "negatively" if serial[0] < 0 else "positively"
        note = (
            f"Residuals up to {NEAR_MONTHS} months apart are {kind} correlated ({_p(serial[2])}), "
            "so quote the robust test of no arbitrage."
        )
    yield *serial, "approximate", counts.tested, note


def _trust_in_test(shared: Arrays, is_robust: bool) -> tuple[str, str]:
    """The label of a test of no arbitrage, and the cause of any doubt."""
    serial, _, p_serial = shared["score_tests"][2]
    if shared["score_slack"] > _MOST_SLACK:
        return "liberal", "its search for the best nu has not settled"
    if shared.get("noise_shares", [0.0])[0] > LARGEST_SHARE:
        return "conservative", "the loadings on some factor are nearly all noise"
    if p_serial < LEVEL and serial > 0:
        return "liberal", "residuals persist from month to month"
    if p_serial < LEVEL and serial < 0 and not is_robust:
        return "conservative", "residuals reverse from month to month"
    if eigenvalue_table(shared)["above_threshold"].any() and not is_robust:
        return "conservative", "a factor is omitted"
    return "approximate", ""


def _outcome(test: str, p_value: float) -> str:
    if p_value < LEVEL:
        return (
            f"{test} rejects no arbitrage ({_p(p_value)}): some assets earn returns that their "
            "loadings do not explain."
        )
    return f"{test} does not reject no arbitrage ({_p(p_value)})."


def _count(shared: Arrays, counts: Counts) -> Iterator[Row]:
    values, limit = shared["residual_eigenvalues"], shared["eigenvalue_threshold"]
    count = int((values > limit).sum())
    found = {0: "no omitted factor", 1: "1 omitted factor"}.get(count, f"{count} omitted factors")
    note = (
        f"The residuals show {found}: the largest common component holds {values[0]:.1%} of their "
        f"variance, and a factor counts from {limit:.1%}."
    )
    trust = "approximate"
    if counts.assets < _ASSETS_TO_COUNT:
        trust, note = "liberal", f"{note} So few assets often show a false factor."
    yield float(count), np.nan, np.nan, trust, counts.assets, note


def _noise(shared: Arrays, counts: Counts) -> Iterator[Row]:
    share = float(shared["noise_shares"][0])
    yield share, np.nan, np.nan, "approximate", counts.assets, noise_note(share)


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"
