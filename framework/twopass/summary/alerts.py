"""The warnings that stand beside a verdict: failures, wild forecasts, leaks and wrong dates."""

from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from twopass.run_folder.forecasts import WILD
from twopass.run_folder.manifest import DataRecord, Manifest, StrategyRecord
from twopass.run_folder.section import Tables
from twopass.scoring.leaks import too_good
from twopass.scoring.portfolio.targets import CELL
from twopass.scoring.trading.notes import FAILURE, WARNING
from twopass.summary.trading_notes import trading_notes
from twopass.text import counted, listed, percent

SIMULATED = "The data are simulated. The results say nothing about real markets."
# A few forecasts just beyond the line change no score, and get no warning.
_WILD_SHARE = 0.005
_WILD_SIZE = 0.5
_EXAMPLES = 3
_STANDS_OUT = 0.1  # a characteristic's correlation with the same month's return
_SURE = 4.0  # standard errors
_ENOUGH_MONTHS = 24

_EVIDENCE = (
    "stock_scores", "stock_comparisons", "timing_comparisons", "leak_suspects", "forecast_dates",
    "wild_forecasts",
)  # fmt: skip
_SIGNS = {
    "r2_cross_section": "its R² across stocks is {}",
    "rank_correlation": "the rank correlation of its {output}s with returns is {}",
    "r2_timing": "its R² at timing the market is {}",
}


def alerts(tables: Tables, manifest: Manifest, only: Collection[str] | None = None) -> list[str]:
    """The warnings, as paragraphs with the gravest first. A strategy gets one of each kind.

    The terminal, a notebook, the report and a comparison all show these. With `only`, those that
    are found for one strategy at a time are left out for the other strategies.
    """
    found = [
        *_failed(tables, manifest),
        *manifest.warnings,
        *scoring_failures(tables, manifest),
        *trading_notes(tables, manifest, WARNING, only),
    ]
    if only is not None:
        tables = {k: tables[k][tables[k]["strategy"].isin(only)] for k in _EVIDENCE}
    found += [*_leaks(tables, manifest), *_dates(tables, manifest), *_wild(tables, manifest)]
    return [*found, *_unchecked(manifest, only), *_about_data(manifest.data)]


def _about_data(data: DataRecord) -> list[str]:
    """The warnings that come with the panel."""
    return list(filter(None, [SIMULATED if data.simulated else "", data.caveat]))


def scoring_failures(tables: Tables, manifest: Manifest) -> list[str]:
    """A sentence on each of the user's scores, and on each rule of trading, that failed."""
    return [*manifest.score_failures, *trading_notes(tables, manifest, FAILURE)]


def _where(cell: Any, n_cells: int, manifest: Manifest) -> str:
    """The words for a cell, and for the number of its strategy's others with the same fault."""
    if len(manifest.models) * len(manifest.splits) == 1:
        return str(cell.strategy)
    where = f"{cell.strategy} on {manifest.title_of(cell.model, cell.split)}"
    return where if n_cells == 1 else f"{where} (and in {counted(n_cells - 1, 'other cell')})"


def _rows_of(table: pd.DataFrame, cell: Any) -> pd.DataFrame:
    return table[(table[CELL] == [cell.model, cell.split, cell.strategy]).all(axis=1)]


def _failed(tables: Tables, manifest: Manifest) -> Iterator[str]:
    for _, cells in tables["failures"].groupby("strategy", sort=False):
        cell = next(cells.itertuples())
        others = f" and in {counted(len(cells) - 1, 'other cell')}" if len(cells) > 1 else ""
        where = manifest.title_of(cell.model, cell.split)
        yield f"{cell.strategy} failed on {where}{others}, and is left out there. {cell.message}"


def _unchecked(manifest: Manifest, only: Collection[str] | None) -> Iterator[str]:
    outside = {
        name: f"{record.output}s"
        for name, record in manifest.strategies.items()
        if record.is_outside and (only is None or name in only)
    }
    if outside:
        outputs = listed(list(dict.fromkeys(outside.values())))
        yield (
            f"The {outputs} of {listed(list(outside))} were made elsewhere, and twopass could not "
            "check them for look-ahead."
        )


def _leaks(tables: Tables, manifest: Manifest) -> Iterator[str]:
    for _, cells in too_good(tables, manifest).groupby("strategy", sort=False):
        cell = next(cells.itertuples())
        value = getattr(cell, cell.sign)
        shown = f"{value:.2f}" if cell.sign == "rank_correlation" else percent(value, 1)
        sign = _SIGNS[cell.sign].format(shown, output=manifest.strategies[cell.strategy].output)
        yield (
            f"Too good to be true: {_where(cell, len(cells), manifest)}; "
            f"{sign}, far beyond honest monthly forecasts. A leak of "
            f"the future is likely. {_where_to_look(cell, tables, manifest)}"
        )


def _where_to_look(cell: Any, tables: Tables, manifest: Manifest) -> str:
    if manifest.strategies[cell.strategy].is_outside:
        return (
            "Check that the column time is the month being forecast, and not the month in which a "
            "forecast was made. Then check that the program that made the file used nothing from "
            "the month that it forecasts, also in scaling and tuning."
        )
    model = manifest.models[cell.model]
    own_code = "If the strategy is your own, run twopass check on it."
    if cell.sign == "r2_timing":
        return (
            "The usual cause is an instrument that is not lagged, so that it holds the same "
            f"month's return. Check {listed(model.instruments, 12) or 'the lags'}. {own_code}"
        )
    rows = _rows_of(tables["leak_suspects"], cell).sort_values(
        "correlation", key=abs, ascending=False
    )
    named = [
        f"{row.characteristic} ({row.correlation:.2f})"
        for row in rows.itertuples()
        if abs(row.correlation) > _STANDS_OUT
    ]
    usual = "The usual cause is a characteristic that holds the same month's return."
    if named:
        return (
            f"{usual} Check the lag of {listed(named)}: that is its correlation with that return."
        )
    suspects = listed(model.characteristics, 12) or "all inputs"
    return f"{usual} Check the lags of {suspects}. {own_code}"


def _dates(tables: Tables, manifest: Manifest) -> Iterator[str]:
    warned = set()
    for _, rows in tables["forecast_dates"].groupby(CELL, sort=False):
        before, own, after = rows.sort_values("offset").itertuples()
        for other, month, cause in (
            (before, "the month before", "a month late. But forecasts that use last month's "
             "return or price also look so, and their dates are right"),
            (after, "the month after", "by the month in which they were made"),
        ):  # fmt: skip
            if own.strategy not in warned and (evidence := _fits_better(other, own)):
                warned.add(own.strategy)
                output = manifest.strategies[own.strategy].output
                yield (
                    f"Check the timing of {_where(own, 1, manifest)}. Its {output}s fit the "
                    f"returns of {month} far better than those of their own month ({evidence}). "
                    "The column time must be the month being forecast, and they may be dated "
                    f"{cause}."
                )


def _fits_better(other: Any, own: Any) -> str:
    """The evidence that forecasts belong to another month, if there is any."""
    theirs = other.rank_correlation
    ours = own.rank_correlation
    if other.statistic > _SURE and theirs > max(2 * ours, 0.02):
        return f"rank correlation {theirs:.2f} against {ours:z.2f}"
    theirs = other.timing_correlation
    ours = own.timing_correlation
    if other.n_months >= _ENOUGH_MONTHS and theirs > max(2 * ours, 0.6):
        return f"correlation of the monthly means {theirs:.2f} against {ours:z.2f}"
    return ""


def _wild(tables: Tables, manifest: Manifest) -> Iterator[str]:
    if (table := tables["wild_forecasts"]).empty:
        return
    table = table.sort_values("forecast", key=abs, ascending=False, kind="stable")
    largest = table.drop_duplicates(CELL)
    matters = (largest["n_wild"] >= _WILD_SHARE * largest["n_forecasts"]) | (
        largest["forecast"].abs() >= _WILD_SIZE
    )
    for _, cells in largest[matters].groupby("strategy", sort=False):
        cell = next(cells.itertuples())
        rows = _rows_of(table, cell)
        examples = [
            f"{percent(row.forecast, 0)} for {row.asset} in {row.time}"
            + (f" (largest term: {row.term})" if row.term else "")
            for row in rows.head(_EXAMPLES).itertuples()
        ]
        yield (
            f"Wild forecasts: {percent(cell.n_wild / cell.n_forecasts, 1)} of those of "
            f"{_where(cell, len(cells), manifest)} exceed {WILD:.0%} a month in size "
            f"({cell.n_wild:,} of {cell.n_forecasts:,}). The largest "
            f"{'are' if len(examples) > 1 else 'is'} {listed(examples)}. "
            f"{_remedy(manifest.strategies[cell.strategy], manifest)}"
        )


def _remedy(strategy: StrategyRecord, manifest: Manifest) -> str:
    advice = strategy.advice_on_wild_forecasts
    if strategy.is_outside and not advice:
        advice = "Check the file's units."
    more = "The table wild_forecasts lists more."
    if manifest.is_from_release_1_0:
        more = "A rerun would name the regressors behind them."
    return f"{advice} {more}".strip()
