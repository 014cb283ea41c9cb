"""What a fit learnt, as tables. The report draws its figures from these."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twopass import FitTable, FitView
from twopass_strategies import moments
from twopass_strategies.additive.design import COARSE_KNOTS
from twopass_strategies.additive.products import N_FOLDS

LEVEL = "(level)"
_NAMES_LISTED = 5


def term_names(characteristics: Sequence[str], pairs: np.ndarray) -> list[str]:
    """The names of the curves, and then of the pairs."""
    return [*characteristics, *(f"{characteristics[j]} * {characteristics[k]}" for j, k in pairs)]


def _curves(fit: FitView) -> Mapping[str, Any]:
    from scipy.special import stdtrit

    shared = fit.shared
    knots = shared["knots"]
    points = zip(shared["scale_ranks"], shared["scale_values"], strict=True)
    effect = shared["curves"].ravel()
    se = shared["curves_se"].ravel()
    reach = stdtrit(shared["n_months"] - 1, 0.975) * se
    return {
        "characteristic": np.repeat(fit.window.characteristic_names, len(knots)),
        "rank": np.tile(knots, len(shared["curves"])),
        "value": np.ravel([np.interp(knots, ranks, values) for ranks, values in points]),
        "effect": effect,
        "se": se,
        "low": effect - reach,
        "high": effect + reach,
    }


def _surfaces(fit: FitView) -> Iterator[tuple[Any, ...]]:
    names = fit.window.characteristic_names
    for (first, second), surface in zip(fit.shared["pairs"], fit.shared["surfaces"], strict=True):
        for (row, column), effect in np.ndenumerate(surface):
            yield names[first], names[second], COARSE_KNOTS[row], COARSE_KNOTS[column], effect


def _shares(fit: FitView) -> list[tuple[Any, ...]]:
    names = fit.window.characteristic_names
    pairs = fit.shared["pairs"]
    parts = [*((name, "") for name in names), *((names[j], names[k]) for j, k in pairs)]
    rows = zip(term_names(names, pairs), parts, fit.shared["shares"], strict=True)
    return sorted(((term, *part, share) for term, part, share in rows), key=lambda row: -row[-1])


def _notes(fit: FitView) -> Iterator[tuple[str]]:
    shared = fit.shared
    names = np.array(fit.window.characteristic_names, dtype=object)
    if not len(names):
        yield ("The model has no characteristics, so the forecast is the historical mean.",)
    if len(constant := names[~shared["varies"]]):
        yield (f"No curve for {_listed(constant)}: all assets of a month have the same value.",)
    if len(unranked := names[~shared["is_ranked"]]):
        yield (
            f"The values of {_listed(unranked)} are not centred ranks, so they are ranked among "
            "all those of the training window. That makes each refit slower.",
        )
    if shared["n_folds"] < N_FOLDS:
        yield (
            f"A window has fewer than {N_FOLDS} calendar years, so its penalty was chosen by "
            "holding out each year in turn.",
        )


def _listed(names: np.ndarray) -> str:
    more = f" and {len(names) - _NAMES_LISTED} more" if len(names) > _NAMES_LISTED else ""
    return ", ".join(map(repr, names[:_NAMES_LISTED])) + more


TABLES = (
    FitTable(
        name="curves",
        description="What a characteristic at one rank adds to the forecast, with a 95% band.",
        columns={
            "characteristic": "text",
            "rank": "ratio",
            "value": "ratio",
            "effect": "return",
            "se": "return",
            "low": "return",
            "high": "return",
        },
        rows=_curves,
        every_refit=True,
    ),
    FitTable(
        name="surfaces",
        description="What a pair of characteristics at two ranks adds, beyond their two curves.",
        columns={
            "first": "text",
            "second": "text",
            "first_rank": "ratio",
            "second_rank": "ratio",
            "effect": "return",
        },
        rows=_surfaces,
    ),
    FitTable(
        name="term_shares",
        description="A curve's or a pair's share of the variance of the forecasts within months.",
        columns={"term": "text", "first": "text", "second": "text", "share": "ratio"},
        rows=_shares,
        every_refit=True,
    ),
    FitTable(
        name="selection",
        description="The penalty that the held-out years chose.",
        columns={"penalty": "ratio"},
        rows=lambda fit: [(float(fit.shared["penalty"]),)],
    ),
    replace(moments.NOTES, rows=_notes),
)
