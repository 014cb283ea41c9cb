"""The report's section on whether the two-pass models hold: its sentences, tables and figure."""

from collections.abc import Iterator

from matplotlib import ticker
from matplotlib.axes import Axes

from twopass.errors import SettingsError
from twopass.report.figures import style
from twopass.report.rendering import Drawing
from twopass.results.fit import Fit
from twopass.results.run import Run
from twopass.run_folder.section import Section
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, Topic, table
from twopass.two_pass.diagnostic_tables import findings

TOPIC = Topic(
    key="diagnostics",
    heading="Tests of the model itself",
    introduction="Does the model rule out arbitrage, and does it omit factors? These describe each "
    "strategy's last fit.",
)
SHOWN = ("diagnostics", "omitted_factors", "corrected_estimates", "corrected_premia")

_TESTS = {
    "no-arbitrage": "No arbitrage",
    "no-arbitrage-robust": "No arbitrage, robust",
    "serial-correlation": "Serial correlation",
    "omitted-factors": "Omitted factors (count)",
    "noise-share": "Largest noise share",
}

_TEST_COLUMNS = {
    **STRATEGY,
    "test": Column("Diagnostic"),
    "statistic": Column("Statistic", ".2f"),
    "p_value": Column("p", ".3f"),
    "n_assets": Column("Assets", ",.0f"),
    "trust": Column("Trust"),
}
_ESTIMATE_COLUMNS = {
    "parameter": Column("Parameter"),
    "factor": Column("Factor"),
    "term": Column("Term"),
    "uncorrected": Column("Uncorrected", ".3%"),
    "estimate": Column("Corrected", ".3%"),
    "std_error": Column("Its std error", ".3%"),
    "interval": Column("Validity"),
}


def sentences(section: Section) -> list[str]:
    """What the last fits' diagnostics found. Strategies that agree share a paragraph."""
    if (rows := section.rows("diagnostics")).empty:
        is_older = len(section.rows("estimates"))
        return ["This run predates the diagnostics. Run it again for them."] if is_older else []
    by_findings: dict[str, list[str]] = {}
    for name, own in rows.groupby("strategy", sort=False):
        by_findings.setdefault(" ".join(findings(own)), []).append(name)
    return [f"{', '.join(names)}: {found}" for found, names in by_findings.items()]


def tables(section: Section) -> Iterator[Exhibit]:
    """The tests of each last fit, and its estimates before and after the correction."""
    rows = section.rows("diagnostics")
    if (rows := rows[rows["trust"] != "none"]).empty:
        return
    when = f"In the fit that ends in {rows['train_end'].iloc[0]}."
    note = (
        f"{when} A small p speaks against no arbitrage, or for serial correlation. A conservative "
        "test rejects a true model too rarely, and a liberal one too often."
    )
    named = rows.assign(test=rows["test"].replace(_TESTS))
    yield table("diagnostics", "Tests of the model", note, named, _TEST_COLUMNS, folded=True)
    by_strategy = section.rows("corrected_estimates").groupby("strategy", sort=False)
    for number, (name, own) in enumerate(by_strategy, 1):
        advice = rows.loc[(rows["strategy"] == name) & (rows["test"] == "noise-share"), "note"]
        own = own[(own["estimate"] != 0) | (own["term"] == "const")]
        yield table(
            f"corrected-{number}",
            f"nu and Lambda, before and after the correction for noise, {name}",
            f"{when} Returns are monthly, and zeros are not listed. {advice.iloc[0]}",
            own.assign(parameter=own["parameter"].str.removesuffix("_corrected")),
            _ESTIMATE_COLUMNS,
            folded=True,
        )


def drawings(section: Section) -> Iterator[Drawing]:
    if len(section.rows("omitted_factors")):
        caption = "What the residuals have in common. A point above its line is an omitted factor."
        yield Drawing("omitted-factors", caption, omitted_factors, ("omitted_factors",))


def omitted_factors(
    run: Run | Fit, *, model: str | None = None, split: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the first eigenvalues of the residuals, beside the threshold for an omitted factor.

    Args:
        run: A run, whose OLS two-pass strategies are drawn in their last fits; or one `Fit`.
        model: The model, if the run has several.
        split: The split, if the run has several.
        ax: The axes to draw on. By default, those of a new figure.

    Examples:
        >>> ax = twopass.plots.omitted_factors(run)
    """
    if isinstance(run, Fit):
        title = f"{run.train[0]} to {run.train[1]}"
        order = [run.strategy]
        rows = run.omitted_factors.assign(strategy=run.strategy)
    else:
        section = run._section(model, split)
        title = section.title
        order = list(section.manifest.strategies)
        rows = section.rows("omitted_factors")
    if rows.empty:
        raise SettingsError(
            "There is no count of omitted factors to draw. It takes a two-pass strategy with an "
            "OLS first pass; the table `diagnostics` says what stood in the way."
        )
    ax = style.axes(ax)
    styles = style.line_styles(order)
    # Strategies with the same first pass have the same residuals, and would hide each other.
    by_values: dict[tuple[float, ...], list[str]] = {}
    for name, own in rows.groupby("strategy", sort=False):
        values = 100 * own["threshold"].iloc[0], *100 * own["eigenvalue"]
        by_values.setdefault(tuple(round(value, 8) for value in values), []).append(name)
    handles = []
    labels = []
    for (limit, *shares), names in by_values.items():
        colour = styles[names[0]]["color"]
        handles += ax.plot(range(1, len(shares) + 1), shares, "o-", markersize=4, color=colour)
        handles.append(ax.axhline(limit, color=colour, linewidth=0.9, linestyle="dashed"))
        labels += [", ".join(names), "its threshold"]
    style.legend_below(ax, handles, labels)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    ax.set_ylabel("Share of residual variance (%)")
    return style.tidy(ax, title, "principal components by rank")
