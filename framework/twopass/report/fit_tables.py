"""The report's tables on the fits: the assets that they kept, their selection and their premia.

They are read by name from the run, whichever strategies offered them.
"""

from collections.abc import Iterator

from twopass.engine.fit_tables import STATUS_COLUMNS
from twopass.run_folder.section import Section
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, Topic, pivot, table

SELECTION = Topic(
    key="selection",
    heading="Selection",
    introduction="What the first passes chose. An asset is time-invariant when only the constant "
    "and the factors were selected. Arbitrage is the paper's test of the selected columns.",
)
PREMIA = Topic(
    key="premia",
    heading="Risk premia",
    introduction="Each month's premium comes from the fit that forecast it. The uncertainty of "
    "Lambda is that of the factor means. Conditional errors hold the selected model fixed, and "
    "approximate ones were too small in simulations: both overstate the precision.",
    has_time_axis=True,
)
SHOWN = (
    "selection", "selection_by_history", "variables_by_history", "variables_by_factor",
    "factor_means", "estimates", "wald_tests", "premia",
)  # fmt: skip

_KEPT = {"n_kept": Column("Kept", ",.0f")}
_SHARES = {
    "time_invariant_pct": Column("Time-invariant (%)", ".1f", "Time-invariant %"),
    "arbitrage_pct": Column("Arbitrage (%)", ".1f", "Arbitrage %"),
    "mean_regressors": Column("Regressors", ".1f"),
}


def selection(section: Section) -> Iterator[Exhibit]:
    """The tables on what each strategy's last fit kept and selected."""
    last = section.rows("selection").drop_duplicates("strategy", keep="last")
    if last.empty:
        return
    when = f"In the fit that ends in {last['train_end'].iloc[0]}."
    note = f"{when} Shares are of the kept assets; arbitrage is of the time-varying ones."
    rows = last.dropna(subset="mean_regressors")
    yield table("selection", "Selected models", note, rows, STRATEGY | _KEPT | _SHARES)

    columns = STRATEGY | {
        "n_too_short": Column("Too short to fit", ",.0f"),
        "n_fitted": Column("Fitted", ",.0f"),
        **_KEPT,
    }
    if last["n_exact_fit"].any():  # they are kept, so it is no reason
        columns["n_exact_fit"] = Column("Of these, exact fits", ",.0f")
    for name in STATUS_COLUMNS:
        if name not in columns and last[name].any():
            columns[name] = Column(name.removeprefix("n_").replace("_", " ").capitalize(), ",.0f")
    yield table("assets", "Assets kept, and why the rest were not", when, last, columns)

    selecting = section.strategies("variables_by_factor")
    rows = section.rows("selection_by_history")
    yield table(
        "by-history",
        "Selected models by length of history",
        note,
        rows[rows["strategy"].isin(selecting)],
        STRATEGY | {"years": Column("Years of history")} | _KEPT | _SHARES,
        folded=True,
    )
    for number, name in enumerate(selecting, 1):
        yield pivot(
            f"variables-by-history-{number}",
            f"Variables by years of history, {name}",
            f"{when} Percent of kept assets with the variable in some loading.",
            section.rows("variables_by_history", strategy=name),
            index=["variable"],
            across="years",
            value="selected_pct",
            form=".1f",
        )
        yield pivot(
            f"variables-by-factor-{number}",
            f"Variables by factor, {name}",
            f"{when} Percent of the assets whose loadings move.",
            section.rows("variables_by_factor", strategy=name),
            index=["variable"],
            across="factor",
            value="selected_pct",
            form=".1f",
        )


def premia(section: Section) -> Iterator[Exhibit]:
    """The tables on the factors' means and premia in each strategy's last fit."""
    yield from _factor_means(section)
    yield table(
        "wald",
        "Wald tests of constant premia",
        "In the last fit, with OLS factor means on all instruments and White's covariance.",
        section.rows("wald_tests"),
        {
            **STRATEGY,
            "factor": Column("Factor"),
            "statistic": Column("Chi-squared", ".1f"),
            "df": Column("Degrees of freedom", ".0f", "df"),
            "p_value": Column("p-value", ".3f", "p"),
            "interval": Column("Validity"),
        },
        folded=True,
    )
    columns = {
        "parameter": Column("Parameter"),
        "factor": Column("Factor"),
        "term": Column("Term"),
        "estimate": Column("Estimate (%)", ".3%", "Estimate"),
        "std_error": Column("Standard error (%)", ".3%", "Std error"),
        "identified": Column("Identified"),
        "interval": Column("Validity"),
    }
    for number, name in enumerate(section.strategies("estimates"), 1):
        rows = section.rows("estimates", strategy=name)
        rows = rows[(rows["estimate"] != 0) | ~rows["identified"]]
        note = "In the last fit, in percent a month. Zeros are not listed."
        if len(section.rows("corrected_estimates", strategy=name)):
            note += " These are uncorrected: the tests of the model itself give those to quote."
        title = f"F, nu and Lambda, {name}"
        yield table(f"estimates-{number}", title, note, rows, columns, folded=True)


def _factor_means(section: Section) -> Iterator[Exhibit]:
    means = section.rows("factor_means")
    yield pivot(
        "factor-means",
        "Instruments in each factor's mean",
        "Coefficients in the last fit, in percent a month, on the instruments as it scaled them. "
        "A dash: not selected.",
        means.assign(coefficient=means["coefficient"].where(means["coefficient"] != 0)),
        index=["strategy", "instrument"],
        across="factor",
        value="coefficient",
        form=".2%",
    )
    if len(section.manifest.splits[section.split].refits) > 1:
        yield pivot(
            "factor-means-refits",
            "Instruments in each factor's mean, over the refits",
            "Percent of the refits that select each.",
            means,
            index=["strategy", "instrument"],
            across="factor",
            value="refits_pct",
            form=".0f",
        )
