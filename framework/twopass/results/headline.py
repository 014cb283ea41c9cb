"""A run's answer, and whatever limits it."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from twopass.evaluation.comparisons import ENOUGH_YEARS, separate_targets
from twopass.evaluation.metrics import CELL
from twopass.results.text import Text, counted, plain_table

Tables = Mapping[str, pd.DataFrame]
Manifest = Mapping[str, Any]

_PAPERS_HORIZON = 12
_SMALL_UNIVERSE = 30


def headline_horizon(manifest: Manifest) -> int:
    horizons = manifest["scoring"]["horizons"]
    return _PAPERS_HORIZON if _PAPERS_HORIZON in horizons else int(max(horizons))


def ranking(tables: Tables, manifest: Manifest) -> pd.DataFrame:
    """Within each model and split, the strategies by RMSPE on the common universe."""
    horizon = headline_horizon(manifest)
    metrics, portfolio, sets = (tables[k] for k in ("metrics", "portfolio", "confidence_set"))
    metrics = metrics[(metrics["universe"] == "common") & (metrics["horizon"] == horizon)]
    scored = portfolio[(portfolio["universe"] == "common") & (portfolio["n_assets"] > 0)]
    sizes = scored.groupby(CELL)["n_assets"].mean().to_dict()
    sets = sets[sets["horizon"] == horizon]
    in_set = dict(zip(zip(*(sets[key] for key in CELL), strict=True), sets["in_set"], strict=True))
    cells = list(zip(*(metrics[key] for key in CELL), strict=True))
    table = metrics.assign(
        mean_assets=[sizes.get(cell, 0.0) for cell in cells],
        in_set=[in_set.get(cell) for cell in cells],
        section=metrics.groupby(["model", "split"], sort=False).ngroup(),
    )
    table = table.sort_values(["section", "rmspe"], kind="stable")
    table["rank"] = (
        table["rmspe"].astype(float).round(12).groupby(table["section"]).rank(method="min")
    )
    return table.drop(columns=["section", "universe"]).reset_index(drop=True)


def section_title(model: str, split: str, manifest: Manifest) -> str:
    entry = manifest["splits"][split]
    name = split if len(manifest["models"]) == 1 else f"{model}, {split}"
    return f"{name} (in sample)" if entry["in_sample"] else name


def split_description(split: str, manifest: Manifest) -> str:
    entry = manifest["splits"][split]
    (first, last), refits = entry["test"], entry["refits"]
    trained = f"trained on {refits[0][0]} to {refits[0][1]}"
    if len(refits) > 1:
        kind = (
            f"a rolling window of {entry['window']} months"
            if entry["window"]
            else "an expanding window"
        )
        trained = f"{len(refits)} fits on {kind}, the first {trained}"
    return (
        f"{'Scored in sample on' if entry['in_sample'] else 'Tested on'} {first} to {last}; "
        f"{trained}"
    )


def limits(tables: Tables, manifest: Manifest) -> list[str]:
    """Sentences, the gravest first."""
    data, found = manifest["data"], []
    if data["simulated"]:
        found.append("The data are simulated. The results say nothing about real markets.")
    for row in tables["failures"].itertuples():
        where = section_title(row.model, row.split, manifest)
        found.append(f"{row.strategy} failed on {where}, and is left out there. {row.message}")
    if data["caveat"]:
        found.append(data["caveat"])
    if inside := [name for name, split in manifest["splits"].items() if split["in_sample"]]:
        found.append(
            f"In-sample scores are no evidence of skill: see {', '.join(map(repr, inside))}."
        )
    return [*found, *_trimming(tables["selection"]), *_coverage(tables, manifest)]


def _trimming(selection: pd.DataFrame) -> Iterator[str]:
    counts = ["n_fitted", "n_kept", "n_not_converged"]
    totals = selection.groupby("strategy", sort=False)[counts].sum()
    trimmed = 1 - totals["n_kept"] / totals["n_fitted"]
    if shares := [
        f"{name} {s:.0%}" if s >= 0.005 else f"{name} under 1%"
        for name, s in trimmed.items()
        if s > 0
    ]:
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


def _coverage(tables: Tables, manifest: Manifest) -> Iterator[str]:
    columns = ["n_months_outside_range", "n_test_months"]
    outside = tables["selection"].groupby(CELL, sort=False)[columns].sum()
    outside = outside.groupby("split", sort=False).max()
    if counts := [
        f"{a} of {b} in the split {split!r}" for split, a, b in outside.itertuples() if a
    ]:
        yield (
            "In some test months an instrument lay outside its training range, so that "
            f"conditional models extrapolate: {'; '.join(counts)}."
        )
    horizon = headline_horizon(manifest)
    sections = ranking(tables, manifest).drop_duplicates(["model", "split"])
    if short := list(sections.loc[sections["n"] + sections["n_unscored"] == 0, "split"].unique()):
        yield (
            f"No ranking for {', '.join(map(repr, short))}: the test period is shorter than the "
            f"horizon of {horizon} months. Shorter horizons, if any, are in the metrics."
        )
    tested = sections[(sections["n"] > 0) & ~sections["in_sample"]]
    if counts := [
        f"{count} in {split!r}"
        for split, n in tested.groupby("split", sort=False)["n"].min().items()
        if (count := separate_targets(n, horizon)) < ENOUGH_YEARS
    ]:
        yield (
            f"Few observations. The {horizon}-month targets that do not overlap number "
            f"{', '.join(counts)}. The tests can detect only large differences."
        )
    for row in sections.itertuples():
        where = section_title(row.model, row.split, manifest)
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


def summary(tables: Tables, manifest: Manifest) -> str:
    table, horizon = ranking(tables, manifest), headline_horizon(manifest)
    lines = [
        f"RMSPE at {horizon} month{'s' * (horizon > 1)}: equally weighted portfolio, common "
        "universe"
    ]
    formats = {"rank": ".0f", "rmspe": ".5f", "mape": ".5f", "r2": ".3f", "r2_mean": ".3f"}
    for (model, split), rows in table.groupby(["model", "split"], sort=False):
        first = rows.iloc[0]
        shown = rows[["rank", "strategy", *list(formats)[1:]]]
        if rows["in_set"].notna().all():
            shown = shown.assign(in_set=["yes" if member else "no" for member in rows["in_set"]])
        lines += [
            "",
            f"{section_title(model, split, manifest)}: "
            f"{counted(first['mean_assets'], 'asset')} a month, {counted(first['n'], 'error')}",
            f"{split_description(split, manifest)}.",
            plain_table(shown, formats, indent="  "),
        ]
    lines += [
        "",
        "r2 is against zero, r2_mean against the historical mean; in_set: in the 90% model "
        "confidence set.",
    ]
    if found := limits(tables, manifest):
        lines += ["", "Limits", *(f"- {sentence}" for sentence in found)]
    return Text("\n".join(lines))
