"""What the run folders of releases 1.0 and 1.1 need, and what their users may rely on.

Those releases knew the paper's estimator by name. This is the only place that still does.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from twopass.contract.tables import Table
from twopass.run_folder.manifest import Manifest, StrategyRecord
from twopass.two_pass import tables as two_pass_tables
from twopass.two_pass.strategy import TwoPass

TABLES_OF_1_0 = (
    "portfolio", "metrics", "yearly", "selection", "comparisons", "confidence_set", "stock_scores",
    "sorts", "sort_returns", "selection_by_history", "variables_by_history", "variables_by_factor",
    "factor_means", "estimates", "wald_tests", "premia", "failures",
)  # fmt: skip

# Every run has these tables, with no rows unless a two-pass strategy offers them.
STANDING_TABLES = tuple(table._in_run() for table in two_pass_tables.TABLES)


def with_standing_columns(selection: Table) -> Table:
    """The table `selection` with the two-pass columns, which it has in every run, in their places."""
    offered = two_pass_tables.SELECTION.columns
    shares = {name: offered[name] for name in two_pass_tables.SHARES}
    columns: dict[str, str] = {}
    for name, unit in selection.columns.items():
        if name == "seconds":
            columns |= offered
        columns[name] = unit
        if name == "n_kept":
            columns |= shares
    return replace(selection, columns=columns)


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
        implied["advice_on_wild_forecasts"] = TwoPass().advice_on_wild_forecasts()
    return {**implied, **strategy}


def _with_three_keys(cell: Mapping[str, Any]) -> Mapping[str, Any]:
    """Release 1.0 gave a fit two keys, and listed a failed cell's fits though they may not exist."""
    fits = []
    for text in cell["fits"]:
        keys = text.split()
        if len(keys) == 2:
            text = "" if cell["failed"] else f"{text} {keys[0]}"
        fits.append(text)
    return {**cell, "fits": fits}
