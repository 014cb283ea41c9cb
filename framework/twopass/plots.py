"""The report's figures, one function each.

Each takes a `Run` and draws one model and split, which need naming only if the run has several.
It draws on `ax`, or on a new pyplot figure, and returns the axes. `horizon` is in months, by
default 12, and `universe` is "common" or "own".
"""

from twopass.report.figures.fits import choices, premia, selection_heat_map, selection_over_refits
from twopass.report.figures.portfolio import (
    cumulative_error,
    error_boxes,
    forecast_parts,
    long_short,
    yearly_r2,
)
from twopass.report.figures.ranking import ranking
from twopass.report.figures.stocks import cumulative_loss, forecast_deciles
from twopass.report.figures.terms import curves, surfaces, term_shares
from twopass.report.figures.trading import net_returns, predicted_risk, sharpe_by_cost
from twopass.report.two_pass_diagnostics import omitted_factors

__all__ = [
    "choices",
    "cumulative_error",
    "cumulative_loss",
    "curves",
    "error_boxes",
    "forecast_deciles",
    "forecast_parts",
    "long_short",
    "net_returns",
    "omitted_factors",
    "predicted_risk",
    "premia",
    "ranking",
    "selection_heat_map",
    "selection_over_refits",
    "sharpe_by_cost",
    "surfaces",
    "term_shares",
    "yearly_r2",
]
