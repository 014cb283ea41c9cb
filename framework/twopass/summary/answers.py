"""The four questions, answered from the scores and the tests between strategies."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from twopass.scoring.statistics.verdicts import BENCHMARK, BETTER
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, QUESTIONS, SCORE_OF, TIMING
from twopass.scoring.trading.settings import Trading
from twopass.scoring.trading.sharpe_tests import NOTHING
from twopass.summary.contest import Contest, Measure
from twopass.summary.ranking import Answer
from twopass.text import listed, percent

AFTER_COSTS = "After costs"
_R_SQUARED = Measure("R²", percent, lambda gap: f"{percent(gap)[:-1]} points")
_SHARPE_RATIO = Measure(
    name="net Sharpe ratio",
    shown="{:z.2f}".format,
    shown_gap="{:.2f}".format,
    beats=("earns more than", "earn more than"),
    has_two_tests=False,
)


def answers(scores: pd.DataFrame, tests: pd.DataFrame, *, no_loadings: str) -> list[Answer]:
    """The answers on forecasts and loadings, for strategies scored on the same stock-months.

    Args:
        scores: Their rows of `stock_scores`.
        tests: Their comparisons, for all losses.
        no_loadings: What to say if none has a score for loadings.
    """
    found = []
    for loss in (TIMING, CROSS_SECTION, LOADINGS):
        rows = tests[tests["loss"] == loss]
        pairs = {(row.strategy, row.against): row for row in rows.itertuples()}
        scored = scores.dropna(subset=SCORE_OF[loss])
        is_latent = scored["latent"].astype(bool) & (loss == LOADINGS)
        ranked = dict(scored.loc[~is_latent, ["strategy", SCORE_OF[loss]]].to_numpy())
        notes = list(_on_latent(list(scored.loc[is_latent, "strategy"]), pairs))
        if not ranked:
            nothing = no_loadings if loss == LOADINGS else "There are too few returns for a score."
            lead, *rest = notes or [nothing]
            found.append(Answer(QUESTIONS[loss], lead, rest))
            continue
        benchmark = next(iter(rows.loc[rows["benchmark"] == "against", "against"]), None)
        called = benchmark or ""
        if loss != LOADINGS and benchmark is not None:
            if loss == CROSS_SECTION and benchmark in ranked and BENCHMARK not in benchmark:
                notes.append(f"{benchmark} forecasts the historical mean, and stands for it here.")
            ranked[benchmark] = 0.0
            called = "the historical mean"
        measure = replace(_R_SQUARED, has_two_tests=loss != TIMING)
        contest = Contest(
            QUESTIONS[loss], measure, ranked, pairs, benchmark, called, _n_tests(rows)
        )
        found.append(contest.answer(*notes))
    return found


def after_costs(
    scores: pd.DataFrame, tests: pd.DataFrame, rules: Mapping[str, Trading]
) -> Iterator[Answer]:
    """An answer for each rule, from the rows of `trading_scores` and `trading_comparisons`."""
    for name, rule in rules.items():
        if (own := scores[scores["trading"] == name]).empty:
            continue
        question = question_of_rule(name, rule)
        ratios = dict(own[["strategy", "net_sharpe"]].dropna().to_numpy())
        if not ratios:
            why = "a single month has none" if own["n"].max() < 2 else "none has returns that vary"
            yield Answer(question, f"No strategy has a Sharpe ratio: {why}.")
            continue
        rows = tests[tests["trading"] == name]
        pairs = {(row.strategy, row.against): row for row in rows.itertuples()}
        ratios[NOTHING] = 0.0
        contest = Contest(
            question, _SHARPE_RATIO, ratios, pairs, NOTHING, "holding nothing", _n_tests(tests)
        )
        yield contest.answer()


def question_of_rule(name: str, rule: Trading) -> str:
    return f"{AFTER_COSTS}, under {name} ({rule._in_words()})"


def _n_tests(tests: pd.DataFrame) -> int:
    """The size of the family of tests against the benchmark."""
    family = tests.loc[tests["benchmark"] == "against", ["p_value", "p_value_months"]]
    return int(family.notna().to_numpy().sum())


def _on_latent(names: list[str], pairs: Mapping[tuple[str, str], Any]) -> Iterator[str]:
    if not names:
        return
    verb = "is" if len(names) == 1 else "are"
    yield f"{listed(names)} {verb} not ranked, as more latent factors always fit better."
    tests = [pairs[a, b] for a in names for b in names if (a, b) in pairs]
    won = [f"{t.strategy} beats {t.against} {t.basis}" for t in tests if t.verdict == BETTER]
    if won:
        yield f"With equally many, {listed(won, 3)}."
