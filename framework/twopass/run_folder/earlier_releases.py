"""What the run folders of releases 1.0 and 1.1 need.

Those releases went by the names of classes and options, where a strategy now declares things.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from twopass.run_folder.manifest import Manifest, StrategyRecord

TABLES_OF_1_0 = (
    "portfolio", "metrics", "yearly", "selection", "comparisons", "confidence_set", "stock_scores",
    "sorts", "sort_returns", "selection_by_history", "variables_by_history", "variables_by_factor",
    "factor_means", "estimates", "wald_tests", "premia", "failures",
)  # fmt: skip

_ADVICE_OF_1_1 = (
    "Try the option extrapolate = false, which gives a stock constant loadings in months when an "
    "instrument or characteristic leaves the range of its own history."
)


def parse_manifest(content: Mapping[str, Any]) -> Manifest:
    """The manifest of any release, with what an earlier one left unsaid filled in."""
    strategies = {name: _declared(entry) for name, entry in content["strategies"].items()}
    cells = [_with_three_keys(cell) for cell in content["cells"]]
    return Manifest.model_validate({**content, "strategies": strategies, "cells": cells})


def with_nested_pairs(manifest: Manifest, comparisons: pd.DataFrame) -> Manifest:
    """The manifest with each strategy's `nests`, which earlier runs show only by their tests."""
    if manifest.scoring.get("nested") is not None:  # those tests were the user's own choice
        return manifest
    tested = comparisons[comparisons["test"] == "clark-west"]
    strategies: dict[str, StrategyRecord] = {}
    for name, strategy in manifest.strategies.items():
        if "nests" not in strategy.model_fields_set:
            smaller = list(tested.loc[tested["strategy"] == name, "against"].unique())
            strategy = strategy.model_copy(update={"nests": smaller})
        strategies[name] = strategy
    return manifest.model_copy(update={"strategies": strategies})


def _declared(strategy: Mapping[str, Any]) -> dict[str, Any]:
    """A strategy's entry, with the role and the advice that its release went by."""
    implied = {}
    if strategy["class"] == "TimeInvariant":
        implied = {"benchmark_for": "loadings", "default_name": "time-invariant"}
    options = strategy["options"]
    if options.get("conditional") and options.get("extrapolate", True):
        implied["advice_on_wild_forecasts"] = _ADVICE_OF_1_1
    return {**implied, **strategy}


def _with_three_keys(cell: Mapping[str, Any]) -> Mapping[str, Any]:
    """A cell's entry. Release 1.0 gave a fit two keys, and listed a failed cell's fits too."""
    fits = []
    for text in cell["fits"]:
        keys = text.split()
        if len(keys) == 2:
            text = "" if cell["failed"] else f"{text} {keys[0]}"
        fits.append(text)
    return {**cell, "fits": fits}
