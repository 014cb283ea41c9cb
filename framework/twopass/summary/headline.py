"""A run's summary: the verdict, the paper's ranking, and whatever limits them."""

import html
from collections.abc import Collection, Iterator

import pandas as pd

from twopass.scoring.portfolio.comparisons import ENOUGH_YEARS, separate_targets
from twopass.scoring.portfolio.metrics import CELL
from twopass.summary import verdict
from twopass.summary.alerts import alerts, is_outside
from twopass.summary.model_tests import model_test_lines
from twopass.summary.verdict import Manifest, Tables, section_title
from twopass.text import Text, counted, listed, percent, plain_table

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
    found += [*look_ahead_caveat(manifest, manifest["strategies"]), *_narrowing(tables, manifest)]
    if verdict.is_from_release_1(manifest):
        found.append(
            "This run was made by release 1.0. Its scores on single stocks come from its stored "
            "forecasts. Those of loadings, by category and by characteristic need a rerun."
        )
    found += manifest.get("notes", ())
    return [*found, *_trimming(tables["selection"]), *_coverage(tables, manifest)]


def look_ahead_caveat(manifest: Manifest, strategies: Collection[str]) -> Iterator[str]:
    if names := [n for n in manifest["strategies"] if n in strategies and is_outside(n, manifest)]:
        yield (
            f"The forecasts of {listed(names, len(names))} were made elsewhere, and twopass could "
            "not check them for look-ahead."
        )


def _narrowing(tables: Tables, manifest: Manifest) -> Iterator[str]:
    for row in tables["stock_scores"].itertuples():
        if is_outside(row.strategy, manifest) and len(manifest["strategies"]) > 1:
            universe = f"the common universe of {section_title(row.model, row.split, manifest)}"
            if row.n < row.n_without:
                yield (
                    f"{row.strategy} narrows {universe} from {row.n_without:,} to "
                    f"{counted(row.n, 'stock-month')}, by {percent(1 - row.n / row.n_without, 1)}."
                )
            else:
                yield f"{row.strategy} does not narrow {universe}."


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
    unit = {1: "month", 12: "separate year"}.get(horizon, f"separate {horizon}-month period")
    if counts := [
        f"{counted(count, unit)} in {split!r}"
        for split, n in tested.groupby("split", sort=False)["n"].min().items()
        if (count := separate_targets(n, horizon)) < ENOUGH_YEARS
    ]:
        yield (
            f"Few observations. The test period holds only {', '.join(counts)}, so tests of the "
            f"portfolio's {horizon}-month scores can detect only large differences."
            + " The verdict uses single months, and says what it can detect."
            * (horizon > 1)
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


def total_failure(manifest: Manifest) -> str:
    """What to say if no cell of the run finished, and otherwise nothing."""
    failed = all(cell["failed"] for cell in manifest["cells"])
    return "Every cell of this run failed, so there are no scores and no verdict." * failed


def summary(tables: Tables, manifest: Manifest) -> str:
    lines = [total_failure(manifest)]
    if not lines[0]:
        verdicts = _verdicts(tables, manifest)
        lines = ["Verdict", *(line for v in verdicts for line in ["", *v.lines()])]
        if found := alerts(tables, manifest):
            lines += ["", "Warnings", *(f"- {sentence}" for sentence in found)]
        lines += ["", verdict.method_note(manifest.get("sweeps")), "", "Scores on single stocks"]
        lines += [line for v in verdicts if len(v.scores) for line in ["", *v.table_lines()]]
        lines += ["", verdict.EVIDENCE_NOTE, "", *_ranking_lines(tables, manifest)]
        if found := list(model_test_lines(tables, manifest)):
            lines += ["", "Tests of the model itself, in each split's last fit", *found]
    if found := limits(tables, manifest):
        lines += ["", "Limits", *(f"- {sentence}" for sentence in found)]
    return Text("\n".join(lines))


def notebook_view(tables: Tables, manifest: Manifest) -> str:
    """The verdict, the warnings and the scores, which are folded, and the limits."""

    def items(sentences: list[str]) -> str:
        return f"<ul>{''.join(f'<li>{html.escape(s)}</li>' for s in sentences)}</ul>"

    body = f"<p><strong>{total_failure(manifest)}</strong></p>"
    if not total_failure(manifest):
        verdicts, found = _verdicts(tables, manifest), alerts(tables, manifest)
        columns = [
            "model",
            "split",
            "in_sample",
            "rank",
            "strategy",
            "rmspe",
            "mape",
            "r2",
            "r2_mean",
        ]
        ranked = ranking(tables, manifest)[columns]
        body = "".join(
            [
                *(v.html() for v in verdicts),
                f"<p><strong>Warnings</strong></p>{items(found)}" * bool(found),
                f"<p>{html.escape(verdict.method_note(manifest.get('sweeps')))}</p>",
                "<details><summary>Scores</summary>",
                *(
                    f"<p>{html.escape(v.title)}</p>{v.evidence().to_html(index=False)}"
                    for v in verdicts
                ),
                f"<p>{html.escape(verdict.EVIDENCE_NOTE)}</p>",
                f"<p>The portfolio: common universe, horizon {headline_horizon(manifest)}</p>",
                ranked.to_html(index=False, na_rep="", float_format="{:.4g}".format),
                "</details>",
            ]
        )
    # The classes keep MathJax away from names with dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{body}{items(limits(tables, manifest))}</div>'
    )


def _verdicts(tables: Tables, manifest: Manifest) -> list[verdict.Verdict]:
    within = verdict.section_verdicts(tables, manifest)
    return [*within, *verdict.run_verdicts_across(tables, manifest)]


def _ranking_lines(tables: Tables, manifest: Manifest) -> list[str]:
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
            f"{counted(first['mean_assets'], 'asset')} a month, "
            f"{counted(first['n'], 'error')} in forecasting their mean",
            f"{split_description(split, manifest)}.",
            plain_table(shown, formats, indent="  "),
        ]
    return [
        *lines,
        "",
        "r2 is against zero, r2_mean against the historical mean; in_set: in the 90% model "
        "confidence set.",
    ]
