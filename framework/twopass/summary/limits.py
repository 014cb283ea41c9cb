"""The sentences that say what limits a run's results."""

from collections.abc import Iterator

import pandas as pd

from twopass.contract.outputs import FORECAST
from twopass.run_folder.manifest import Manifest
from twopass.run_folder.section import Tables, all_sections
from twopass.scoring.portfolio.accuracy import ranking
from twopass.scoring.portfolio.targets import CELL, ENOUGH_YEARS, separate_targets
from twopass.scoring.trading.notes import NOTE
from twopass.summary.trading_notes import trading_notes
from twopass.text import counted, listed, percent

_SMALL_UNIVERSE = 30


def limits(tables: Tables, manifest: Manifest) -> list[str]:
    """Every limit of a run that is no warning, the gravest first."""
    found = omissions(tables, manifest)
    found += _trimming(tables["selection"])
    found += _extrapolation(tables["selection"])
    found += _small_samples(tables, manifest)
    return found


def omissions(tables: Tables, manifest: Manifest) -> list[str]:
    """The limits that even a short summary gives, on what was left out or is not evidence."""
    found = []
    if inside := manifest.in_sample_splits:
        found.append(
            f"In-sample scores are no evidence of skill: see {', '.join(map(repr, inside))}."
        )
    found += _partial_loadings(tables, manifest)
    found += _narrowing(tables, manifest)
    if manifest.is_from_release_1_0:
        found.append(
            "This run was made by release 1.0. Its scores on single stocks come from its stored "
            "forecasts. Those of loadings and by category need a rerun."
        )
    found += _lost_to_gaps(manifest)
    found += manifest.notes
    found += trading_notes(tables, manifest, NOTE)
    return found


def _partial_loadings(tables: Tables, manifest: Manifest) -> Iterator[str]:
    losses = tables["stock_losses"]
    counts = losses.groupby(CELL, sort=False)[["loadings", "total"]].count()
    for (model, split, strategy), n_loadings, n_months in counts.itertuples():
        if 0 < n_loadings < n_months:
            yield (
                f"{strategy} has loadings in only {n_loadings} of the {n_months} months of "
                f"{manifest.title_of(model, split)}, and so no score for them."
            )


def _narrowing(tables: Tables, manifest: Manifest) -> Iterator[str]:
    n_forecasting = sum(record.output == FORECAST for record in manifest.strategies.values())
    for row in tables["stock_scores"].itertuples():
        record = manifest.strategies[row.strategy]
        if record.is_outside and record.output == FORECAST and n_forecasting > 1:
            universe = f"the common universe of {manifest.title_of(row.model, row.split)}"
            if row.n < row.n_without:
                yield (
                    f"{row.strategy} narrows {universe} from {row.n_without:,} to "
                    f"{counted(row.n, 'stock-month')}, by {percent(1 - row.n / row.n_without, 1)}."
                )
            else:
                yield f"{row.strategy} does not narrow {universe}."


def _lost_to_gaps(manifest: Manifest) -> Iterator[str]:
    for model, lost in manifest.lost.items():
        if lost.n_lost:
            counts = sorted(lost.by_characteristic.items(), key=lambda item: -item[1])
            causes = listed([f"{name} ({count:,})" for name, count in counts])
            who = "The run" if len(manifest.models) == 1 else f"The model {model!r}"
            yield (
                f"{who} lost {counted(lost.n_lost, 'stock-month')}, or "
                f"{percent(lost.n_lost / (lost.n_lost + lost.n_kept), 1)} of those with a return, "
                f"to missing values of {causes}. A recipe can fill such gaps."
            )


def _trimming(selection: pd.DataFrame) -> Iterator[str]:
    counts = ["n_fitted", "n_kept", "n_not_converged"]
    totals = selection.groupby("strategy", sort=False)[counts].sum()
    trimmed = 1 - totals["n_kept"] / totals["n_fitted"]
    shares = [
        f"{name} {share:.0%}" if share >= 0.005 else f"{name} under 1%"
        for name, share in trimmed[trimmed > 0].items()
    ]
    if shares:
        yield (
            f"Trimming removed fitted assets ({', '.join(shares)}). The common universe holds "
            "only the assets that every strategy kept."
        )
    for name, count in totals["n_not_converged"].items():
        if count:
            yield f"{count:,} first passes of {name} did not converge; those assets are left out."
    if names := list(selection.loc[selection["nu_unidentified"] > 0, "strategy"].unique()):
        yield (
            "Some entries of nu are not identified, and are of minimum norm, for "
            f"{', '.join(names)}."
        )


def _extrapolation(selection: pd.DataFrame) -> Iterator[str]:
    by_cell = selection.groupby(CELL, sort=False)[["n_months_outside_range", "n_test_months"]].sum()
    counts = [
        f"{row.n_months_outside_range} of {row.n_test_months} in the split {row.Index!r}"
        for row in by_cell.groupby("split", sort=False).max().itertuples()
        if row.n_months_outside_range
    ]
    if counts:
        yield (
            "In some test months an instrument lay outside its training range, so that "
            f"conditional models extrapolate: {'; '.join(counts)}."
        )


def _small_samples(tables: Tables, manifest: Manifest) -> Iterator[str]:
    horizon = manifest.headline_horizon
    rankings = [ranking(section) for section in all_sections(manifest, tables)]
    sections = [next(rows.itertuples()) for rows in rankings if len(rows)]
    if short := dict.fromkeys(row.split for row in sections if row.n + row.n_unscored == 0):
        yield (
            f"No ranking for {', '.join(map(repr, short))}: the test period is shorter than the "
            f"horizon of {horizon} months. Shorter horizons, if any, are in the metrics."
        )
    fewest: dict[str, int] = {}
    for row in sections:
        if row.n > 0 and not row.in_sample:
            fewest[row.split] = min(row.n, fewest.get(row.split, row.n))
    unit = {1: "month", 12: "separate year"}.get(horizon, f"separate {horizon}-month period")
    counts = [
        f"{counted(separate_targets(n, horizon), unit)} in {split!r}"
        for split, n in fewest.items()
        if separate_targets(n, horizon) < ENOUGH_YEARS
    ]
    if counts:
        sentence = (
            f"Few observations. The test period holds only {', '.join(counts)}, so tests of the "
            f"portfolio's {horizon}-month scores can detect only large differences."
        )
        if horizon > 1:
            sentence += " The verdict uses single months, and says what it can detect."
        yield sentence
    for row in sections:
        where = manifest.title_of(row.model, row.split)
        if row.mean_assets == 0:
            yield f"No score for {where}: no asset has both a return and every strategy's forecast."
            continue
        if row.mean_assets < _SMALL_UNIVERSE:
            size = counted(row.mean_assets, "asset")
            yield f"The common universe of {where} has only {size} a month."
        if row.n_unscored:
            yield (
                f"Months without assets leave {counted(row.n_unscored, 'target')} of {where} "
                "without a score."
            )
