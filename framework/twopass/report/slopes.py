"""The report's table of Fama-MacBeth regressions, for each strategy that offers one."""

from collections.abc import Iterator

from twopass.run_folder.section import Section
from twopass.scoring.exhibit import Column, Exhibit, Topic, table
from twopass.text import counted, percent

TOPIC = Topic(
    key="slopes",
    heading="Fama-MacBeth regressions",
    introduction="Each month's returns are regressed on the characteristics, and the slopes are "
    "averaged over the training months. They are in sample, and no test of the forecasts.",
)
SHOWN = "fama_macbeth_slopes"

# Significant digits, since the slope of an unranked characteristic may be of any size.
_COLUMNS = {
    "characteristic": Column("Characteristic"),
    "slope": Column("Slope (%)", "#.3g", "Slope %"),
    "se": Column("Standard error (%)", "#.3g", "Std error %"),
    "t_statistic": Column("t", ".2f"),
    "p_value": Column("p-value", ".3f", "p"),
    "lags": Column("Lags", ".0f"),
    "n_months": Column("Months", ",.0f"),
}


def tables(section: Section) -> Iterator[Exhibit]:
    """Each strategy's mean slopes in its last fit."""
    if SHOWN not in section.manifest.tables:
        return
    for number, name in enumerate(section.strategies(SHOWN), 1):
        rows = section.rows(SHOWN, strategy=name)
        fit = rows.iloc[0]
        note = (
            f"In the fit that ends in {fit['train_end']}, in percent a month for one unit of the "
            "characteristic, with Newey-West errors. The mean month has "
            f"{counted(fit['mean_n_stocks'], 'stock')} and an R² of {percent(fit['mean_r2'], 1)}."
        )
        in_percent = rows.assign(slope=100 * rows["slope"], se=100 * rows["se"])
        yield table(f"slopes-{number}", f"Mean slopes, {name}", note, in_percent, _COLUMNS)
