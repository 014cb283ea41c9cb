"""The report's tables on the paper's portfolio and on the fits, for one model and split."""

from collections.abc import Iterator

from twopass.engine.fit_tables import STATUS_COLUMNS
from twopass.report.exhibit import Columns, Exhibit, pivot, table
from twopass.report.section import Section
from twopass.summary import headline
from twopass.text import counted

STRATEGY = {"strategy": ("Strategy", "")}
_ERRORS = {
    "rmspe": ("Root mean squared error (%)", ".3%", "RMSPE"),
    "mape": ("Mean absolute error (%)", ".3%", "MAPE"),
    "std_ape": ("Std of absolute errors (%)", ".3%", "Std |PE|"),
}
_R2 = {
    "r2": ("R² against zero (%)", ".1%", "R² vs zero"),
    "r2_mean": ("R² against the mean (%)", ".1%", "R² vs mean"),
}
_SHARES = {
    "time_invariant_pct": ("Time-invariant (%)", ".1f", "Time-invariant %"),
    "arbitrage_pct": ("Arbitrage (%)", ".1f", "Arbitrage %"),
    "mean_regressors": ("Regressors", ".1f"),
}
_P_VALUE = {"p_value": ("p-value", ".3f", "p")}


def ranking(section: Section) -> Exhibit:
    own = {name: section.rows(name) for name in ("metrics", "portfolio", "confidence_set")}
    rows = headline.ranking(own, section.run.manifest)
    columns: dict[str, tuple[str, ...]] = {
        "rank": ("Rank", ".0f"),
        **STRATEGY,
        "rmspe": _ERRORS["rmspe"],
        "r2_mean": _R2["r2_mean"],
    }
    if rows["in_set"].notna().any():
        columns["in_set"] = ("In 90% set", "")
    note = f"{headline.split_description(section.split, section.run.manifest)}."
    if len(rows):
        size, n = rows[["mean_assets", "n"]].iloc[0]
        note += f" {counted(size, 'common asset')} a month, "
        note += f"{counted(n, 'error')} in forecasting their mean."
    return table(
        "ranking",
        f"Ranking at a horizon of {counted(section.horizon, 'month')}",
        note,
        rows,
        columns,
    )


def accuracy(section: Section) -> Iterator[Exhibit]:
    rows = section.rows("metrics").sort_values("horizon", ascending=False, kind="stable")
    counts = {"horizon": ("Horizon", ".0f"), "n": ("Targets", ".0f", "n")}
    columns: Columns = {**STRATEGY, **counts, **_ERRORS, **_R2}
    for universe in ("common", "own"):
        note = "Errors are in percent a month, and horizons in months."
        if universe == "own":
            note += " Each strategy holds the assets that it kept, so the rows are not comparable."
        chosen = rows[rows["universe"] == universe]
        yield table(
            f"metrics-{universe}",
            f"Errors on the {universe} universe",
            note,
            chosen,
            columns,
            folded=True,
        )
    years = section.rows("yearly", universe="common", horizon=section.horizon)
    years = years.assign(
        year=[f"{r.year} (n = {r.n})" if r.partial else str(r.year) for r in years.itertuples()]
    )
    note = (
        f"In percent, against zero, at horizon {section.horizon}, on the common universe. A "
        "partial year shows its n."
    )
    for value, title in (("r2", "R² for each year"), ("r2_cumulative", "R² cumulated")):
        yield pivot(value.replace("_", "-"), title, note, years, ["year"], "strategy", value, ".0%")


def tests(section: Section) -> Iterator[Exhibit]:
    p_values = _P_VALUE | {"p_value_textbook": ("Textbook p-value", ".3f", "Textbook p")}
    head = {**STRATEGY, "horizon": ("Horizon", ".0f")}
    rows = section.rows("confidence_set").sort_values("horizon", ascending=False, kind="stable")
    note = "A strategy with p below 0.10 is outside the 90% set: another forecasts better."
    yield table(
        "confidence-set",
        "Model confidence set",
        note,
        rows,
        head | {"in_set": ("In 90% set", "", "In set")} | p_values,
        folded=True,
    )
    columns: Columns = {
        **STRATEGY,
        "against": ("Against", ""),
        **head,
        "fixed_b_statistic": ("t-statistic", ".2f", "t"),
        "df": ("Degrees of freedom", ".0f", "df"),
        "p_value": p_values["p_value"],
        "statistic": ("Textbook t-statistic", ".2f", "Textbook t"),
        "p_value_textbook": p_values["p_value_textbook"],
        "kernel": ("Kernel", ""),
        "lags": ("Lags", ".0f"),
    }
    for test, title, side in (
        (
            "diebold-mariano",
            "Diebold-Mariano tests",
            "Two-sided; the textbook test has the Harvey-Leybourne-Newbold correction.",
        ),
        ("clark-west", "Clark-West tests of nested pairs", "One-sided."),
    ):
        rows = section.rows("comparisons", test=test).sort_values(
            "horizon", ascending=False, kind="stable"
        )
        note = (
            f"{side} A positive t favours the first strategy. The first three figures are the "
            "fixed-b test's; the kernel and lags are the textbook test's. A dash: equal forecasts, "
            "or too few errors."
        )
        yield table(test, title, note, rows, columns, folded=True)


def selection(section: Section) -> Iterator[Exhibit]:
    last = section.rows("selection").drop_duplicates("strategy", keep="last")
    if last.empty:
        return
    when = f"In the fit that ends in {last['train_end'].iloc[0]}."
    note = f"{when} Shares are of the kept assets; arbitrage is of the time-varying ones."
    kept = {"n_kept": ("Kept", ",.0f")}
    yield table(
        "selection",
        "Selected models",
        note,
        last.dropna(subset="mean_regressors"),
        STRATEGY | kept | _SHARES,
    )
    reasons = {
        c: (c[2:].replace("_", " ").capitalize(), ",.0f") for c in STATUS_COLUMNS if last[c].any()
    }
    too_short = {"n_too_short": ("Too short to fit", ",.0f")}
    reasons.pop("n_too_short", None)
    if reasons.pop("n_exact_fit", None):  # they are kept, so it is no reason
        reasons = {"n_exact_fit": ("Of these, exact fits", ",.0f"), **reasons}
    columns: Columns = {**STRATEGY, **too_short, "n_fitted": ("Fitted", ",.0f"), **kept, **reasons}
    yield table("assets", "Assets kept, and why the rest were not", when, last, columns)
    selecting = section.strategies("variables_by_factor")
    rows = section.rows("selection_by_history")
    columns = {**STRATEGY, "years": ("Years of history", ""), **kept, **_SHARES}
    yield table(
        "by-history",
        "Selected models by length of history",
        note,
        rows[rows["strategy"].isin(selecting)],
        columns,
        True,
    )
    for number, name in enumerate(selecting, 1):
        yield pivot(
            f"variables-by-history-{number}",
            f"Variables by years of history, {name}",
            f"{when} Percent of kept assets with the variable in some loading.",
            section.rows("variables_by_history", strategy=name),
            ["variable"],
            "years",
            "selected_pct",
            ".1f",
        )
        yield pivot(
            f"variables-by-factor-{number}",
            f"Variables by factor, {name}",
            f"{when} Percent of the assets whose loadings move.",
            section.rows("variables_by_factor", strategy=name),
            ["variable"],
            "factor",
            "selected_pct",
            ".1f",
        )


def premia(section: Section) -> Iterator[Exhibit]:
    means = section.rows("factor_means")
    means = means.assign(coefficient=means["coefficient"].where(means["coefficient"] != 0))
    note = (
        "Coefficients in the last fit, in percent a month, on the instruments as it scaled them. "
        "A dash: not selected."
    )
    index = ["strategy", "instrument"]
    yield pivot(
        "factor-means",
        "Instruments in each factor's mean",
        note,
        means,
        index,
        "factor",
        "coefficient",
        ".2%",
    )
    if len(section.run.manifest["splits"][section.split]["refits"]) > 1:
        title, note = (
            "Instruments in each factor's mean, over the refits",
            "Percent of the refits that select each.",
        )
        yield pivot("factor-means-refits", title, note, means, index, "factor", "refits_pct", ".0f")
    columns: Columns = {
        **STRATEGY,
        "factor": ("Factor", ""),
        "statistic": ("Chi-squared", ".1f"),
        "df": ("Degrees of freedom", ".0f", "df"),
        **_P_VALUE,
        "interval": ("Validity", ""),
    }
    note = "In the last fit, with OLS factor means on all instruments and White's covariance."
    yield table(
        "wald", "Wald tests of constant premia", note, section.rows("wald_tests"), columns, True
    )
    columns = {
        "parameter": ("Parameter", ""),
        "factor": ("Factor", ""),
        "term": ("Term", ""),
        "estimate": ("Estimate (%)", ".3%", "Estimate"),
        "std_error": ("Standard error (%)", ".3%", "Std error"),
        "identified": ("Identified", ""),
        "interval": ("Validity", ""),
    }
    for number, name in enumerate(section.strategies("estimates"), 1):
        rows = section.rows("estimates", strategy=name)
        rows = rows[(rows["estimate"] != 0) | ~rows["identified"]]
        note = "In the last fit, in percent a month. Zeros are not listed."
        if "corrected_estimates" in section.run.tables and len(
            section.rows("corrected_estimates", strategy=name)
        ):
            note += " These are uncorrected: the tests of the model itself give those to quote."
        yield table(f"estimates-{number}", f"F, nu and Lambda, {name}", note, rows, columns, True)
