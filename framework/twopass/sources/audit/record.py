"""The record of an import: what was read, what was dropped and why, and what came out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twopass.sources.files.dates import month_text
from twopass.sources.grid import Grid
from twopass.sources.readers.rows import Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.keys import Recipe
from twopass.sources.recipe.patterns import Selection

CUT_BY_SIZE = "cut by size"
# The audit counts the returns beyond these bounds.
HIGH_RETURN = 3.0
LOW_RETURN = -0.9


def source_entry(definitions: Definitions, name: str, rows: Rows) -> dict[str, Any]:
    """Return the audit's entry for one source: its rows, its lags and its notes."""
    reader = definitions.readers[name]
    lags = {}
    if reader.is_dated:
        lags = {
            column.name: lag for column, lag in definitions.lags.items() if column.source == name
        }
    notes = reader.ledger.all_notes()
    if infinite := sum(int(np.isinf(values).sum()) for values in rows.values.values()):
        notes.append(f"{infinite:,} infinite values count as missing.")
    if 0 in lags.values() and reader.per_asset and reader.source.kind != "french-portfolios":
        notes.append(
            "With lag 0, an asset that the file omits in month t is not ranked in t. "
            "A lag of 1 avoids that, with values a month older."
        )
        if definitions.recipe.ranks.fill != "none":
            notes.append(
                "If other sources give such an asset enough values to be filled, its gaps show "
                "that it has no row in t. A lag of 1 avoids that too."
            )
    for column, values in rows.values.items():
        if column.texts and not (values == 1).any():
            notes.append(f"The column {column.name} is never {' or '.join(column.texts)}.")
    return {
        "kind": reader.source.kind,
        "origin": reader.origin,
        "first": month_text(rows.months.min()) if reader.is_dated else None,
        "last": month_text(rows.months.max()) if reader.is_dated else None,
        "rows_read": reader.ledger.read,
        "dropped": dict(reader.ledger.dropped),
        "rows_kept": reader.ledger.read - reader.ledger.dropped.total(),
        "unmatched": int((rows.assets < 0).sum()),
        "lags": lags,
        "percent": sorted(reader.in_percent),
        "monthly": reader.rules,
        "shift": reader.source.shift,
        "notes": notes,
    } | reader.details


def columns_entry(selection: Selection) -> dict[str, Any]:
    """Return the audit's entry for the patterns: what they took, and by reason what they left."""
    passed_over: dict[str, list[str]] = {}
    for column, reason in selection.passed_over.items():
        passed_over.setdefault(reason, []).append(column.name)
    return {"taken": list(selection.taken), "passed_over": passed_over}


def returns_entry(
    returns: np.ndarray, grid: Grid, labels: Sequence[str], dropped: Mapping[str, int]
) -> dict[str, Any]:
    """Return the audit's entry for the returns: their counts and their extremes."""
    stored = int((~np.isnan(returns)).sum())
    entry: dict[str, Any] = {
        "dropped": {rule: count for rule, count in dropped.items() if count},
        "stored": stored,
        "very_high": int((returns > HIGH_RETURN).sum()),
        "very_low": int((returns < LOW_RETURN).sum()),
    }

    def describe(cell: int) -> dict[str, Any]:
        return {
            "value": float(returns[cell]),
            "asset": labels[grid.asset_at(cell)],
            "month": month_text(grid.months[cell]),
        }

    if stored:
        entry["lowest"] = describe(int(np.nanargmin(returns)))
        entry["highest"] = describe(int(np.nanargmax(returns)))
    return entry


def trading_entry(variables: Mapping[str, np.ndarray], cells: np.ndarray) -> dict[str, Any]:
    """Return the audit's entry for `cost` and `daily_volume`: coverage and median in `cells`."""
    return {
        name: {
            "coverage": float((~np.isnan(values[cells])).mean()),
            "median": float(np.nanmedian(values[cells])),
        }
        for name, values in variables.items()
    }


def monthly_counts(grid: Grid, chosen: np.ndarray, start: int, end: int) -> dict[str, int]:
    """Return the least, median and greatest number of `chosen` cells in a month."""
    months = grid.months[chosen & (grid.months >= start) & (grid.months <= end)]
    counts = np.bincount(months - start, minlength=end - start + 1)
    return {"min": int(counts.min()), "median": int(np.median(counts)), "max": int(counts.max())}


def attributes(recipe: Recipe, audit: dict[str, Any]) -> dict[str, Any]:
    """Return the panel's attrs: its title, caveat, audit and country."""
    caveat = recipe.caveat.strip()
    bounds = recipe.returns.keep_between
    cut = audit["returns"]["dropped"].get(CUT_BY_SIZE)
    if bounds is not None and cut:
        caveat += (
            f" Returns outside [{bounds[0]:g}, {bounds[1]:g}] were made missing, which uses "
            f"hindsight: {cut:,} of them."
        )
    if recipe.risk_free in (0, "0") and not recipe.returns.excess:
        caveat += " No risk-free rate is taken off the returns."
    country = {} if recipe.country is None else {"country": recipe.country}
    return {"title": recipe.title, "caveat": caveat.strip(), "audit": audit} | country
