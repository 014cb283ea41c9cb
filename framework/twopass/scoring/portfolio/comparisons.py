"""Tests between strategies of the portfolio's errors, on the common universe."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.run_folder.manifest import Manifest
from twopass.run_folder.section import Section
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, table
from twopass.scoring.portfolio.returns import TOPIC
from twopass.scoring.portfolio.targets import (
    ENOUGH_YEARS,
    SERIES,
    each_series,
    separate_targets,
    targets,
)
from twopass.scoring.scorer import Measured, Scorer
from twopass.scoring.settings import Scoring
from twopass.scoring.statistics import confidence_set, significance
from twopass.scoring.statistics.rounding import ties, typical_size

SET_LEVEL = 0.1

COMPARISONS = Table(
    name="comparisons",
    description="A test of equal accuracy between two strategies, on the portfolio.",
    columns={
        **CELL_COLUMNS,
        "against": "text",
        "horizon": "count",
        "test": "text",
        "n": "count",
        "mean_difference": "ratio",
        "statistic": "ratio",
        "p_value_textbook": "ratio",
        "kernel": "text",
        "lags": "count",
        "fixed_b_statistic": "ratio",
        "df": "count",
        "p_value": "ratio",
        "few_years": "flag",
    },
)
CONFIDENCE_SET = Table(
    name="confidence_set",
    description="Whether a strategy is in the 90% model confidence set.",
    columns={
        **CELL_COLUMNS,
        "horizon": "count",
        "n": "count",
        "p_value_textbook": "ratio",
        "block_length": "count",
        "df": "count",
        "p_value": "ratio",
        "in_set": "flag",
        "few_years": "flag",
    },
)
_HORIZON = {"horizon": Column("Horizon", ".0f")}
_P_VALUE = {"p_value": Column("p-value", ".3f", "p")}
_TEXTBOOK_P_VALUE = {"p_value_textbook": Column("Textbook p-value", ".3f", "Textbook p")}


class PortfolioComparisons(Scorer):
    """Diebold-Mariano and Clark-West tests, and the model confidence set. None is in sample."""

    tables = (COMPARISONS, CONFIDENCE_SET)
    topic = TOPIC

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        manifest = measured.forecasts.manifest
        portfolio = measured.tables["portfolio"]
        out_of_sample = portfolio[~portfolio["split"].isin(manifest.in_sample_splits)]
        return comparison_tables(out_of_sample, nested_pairs(manifest, self.scoring), self.scoring)

    @staticmethod
    def exhibits(section: Section) -> Iterator[Exhibit]:
        def longest_first(rows: pd.DataFrame) -> pd.DataFrame:
            return rows.sort_values("horizon", ascending=False, kind="stable")

        in_set = {"in_set": Column("In 90% set", "", "In set")}
        yield table(
            "confidence-set",
            "Model confidence set",
            "A strategy with p below 0.10 is outside the 90% set: another forecasts better.",
            longest_first(section.rows("confidence_set")),
            STRATEGY | _HORIZON | in_set | _P_VALUE | _TEXTBOOK_P_VALUE,
            folded=True,
        )
        columns = {
            **STRATEGY,
            "against": Column("Against"),
            **_HORIZON,
            "fixed_b_statistic": Column("t-statistic", ".2f", "t"),
            "df": Column("Degrees of freedom", ".0f", "df"),
            **_P_VALUE,
            "statistic": Column("Textbook t-statistic", ".2f", "Textbook t"),
            **_TEXTBOOK_P_VALUE,
            "kernel": Column("Kernel"),
            "lags": Column("Lags", ".0f"),
        }
        note = (
            "A positive t favours the first strategy. The first three figures are the fixed-b "
            "test's; the kernel and lags are the textbook test's. A dash: equal forecasts, or too "
            "few errors."
        )
        yield table(
            "diebold-mariano",
            "Diebold-Mariano tests",
            f"Two-sided; the textbook test has the Harvey-Leybourne-Newbold correction. {note}",
            longest_first(section.rows("comparisons", test="diebold-mariano")),
            columns,
            folded=True,
        )
        yield table(
            "clark-west",
            "Clark-West tests of nested pairs",
            f"One-sided. {note}",
            longest_first(section.rows("comparisons", test="clark-west")),
            columns,
            folded=True,
        )


def nested_pairs(manifest: Manifest, scoring: Scoring) -> list[tuple[str, str]]:
    """The pairs of a smaller and a larger model: the user's, or else those that were declared."""
    if scoring.nested is not None:
        return [(small, large) for small, large in scoring.nested]
    strategies = manifest.strategies
    return [(a, b) for a in strategies for b in strategies if a in strategies[b].nests]


def comparison_tables(
    portfolio: pd.DataFrame, nested: Sequence[tuple[str, str]], scoring: Scoring
) -> dict[str, pd.DataFrame]:
    """The tables `comparisons` and `confidence_set`, from rows of the table `portfolio`."""
    common = portfolio[portfolio["universe"] == "common"]
    realized = common["realized"].to_numpy(dtype=float)
    forecast = common["forecast"].to_numpy(dtype=float)
    sections: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for labels, rows in each_series(common, SERIES):
        sections.setdefault((labels["model"], labels["split"]), {})[labels["strategy"]] = rows
    tests = []
    members = []
    for (model, split), series in sections.items():
        for horizon in sorted(set(scoring.horizons)):
            target = targets(realized[next(iter(series.values()))], horizon)
            scored = np.flatnonzero(~np.isnan(target))
            if len(series) < 2 or len(scored) == 0:
                continue
            target = target[scored]
            forecasts = {name: forecast[rows[scored]] for name, rows in series.items()}
            head = {
                "model": model,
                "split": split,
                "horizon": horizon,
                "n": len(target),
                "df": significance.degrees_of_freedom(len(target), horizon),
                "few_years": separate_targets(len(target), horizon) < ENOUGH_YEARS,
            }
            tests += [head | row for row in _pair_tests(target, forecasts, nested, horizon)]
            members += [head | row for row in _members(target, forecasts, horizon, scoring.seed)]
    return {
        COMPARISONS.name: COMPARISONS.from_rows(tests),
        CONFIDENCE_SET.name: CONFIDENCE_SET.from_rows(members),
    }


def _pair_tests(
    target: np.ndarray,
    forecasts: Mapping[str, np.ndarray],
    nested: Sequence[tuple[str, str]],
    horizon: int,
) -> Iterator[dict[str, Any]]:
    """Each pair's test. A positive difference favours `strategy` over `against`."""
    pairs = [("diebold-mariano", a, b) for a, b in combinations(forecasts, 2)]
    pairs += [("clark-west", b, a) for a, b in nested if a in forecasts and b in forecasts]
    for test, name, against in pairs:
        ours = forecasts[name]
        theirs = forecasts[against]
        if ties(ours, theirs, typical_size(target)).all():
            ours = theirs
        is_nested = test == "clark-west"
        if is_nested:
            differences = significance.clark_west_differences(target, theirs, ours)
            textbook = significance.clark_west(differences, horizon)
        else:
            differences = (target - theirs) ** 2 - (target - ours) ** 2
            textbook = significance.diebold_mariano(differences, horizon)
        yield {
            "strategy": name,
            "against": against,
            "test": test,
            "mean_difference": differences.mean(),
            "statistic": textbook.statistic,
            "p_value_textbook": textbook.p_value,
            "kernel": textbook.kernel,
            "lags": horizon - 1,
            "fixed_b_statistic": significance.fixed_b_statistic(differences, horizon),
            "p_value": significance.fixed_b_p_value(differences, horizon, one_sided=is_nested),
        }


def _members(
    target: np.ndarray, forecasts: Mapping[str, np.ndarray], horizon: int, seed: int
) -> Iterator[dict[str, Any]]:
    """Whether each strategy is in the confidence set. Equal forecasts stand or fall together."""
    if significance.degrees_of_freedom(len(target), horizon) < 1:
        return
    scale = typical_size(target)
    twin = {
        name: next(k for k in sorted(forecasts) if ties(forecasts[k], values, scale).all())
        for name, values in forecasts.items()
    }
    distinct = sorted(set(twin.values()))
    losses = np.column_stack([(target - forecasts[name]) ** 2 for name in distinct])
    textbook = fixed_b = np.ones(1)
    if len(distinct) > 1:
        textbook = confidence_set.bootstrap_p_values(losses, horizon, seed)
        fixed_b = confidence_set.fixed_b_p_values(losses, horizon, seed)
    for name in forecasts:
        index = distinct.index(twin[name])
        yield {
            "strategy": name,
            "p_value_textbook": textbook[index],
            "block_length": confidence_set.block_length(len(target), horizon),
            "p_value": fixed_b[index],
            "in_set": bool(fixed_b[index] >= SET_LEVEL),
        }
