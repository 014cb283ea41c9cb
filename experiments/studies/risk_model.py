"""The yearly volatility of portfolios of minimum variance, by our risk model and by two others.

The others need 60 full months of a stock, so all three are also compared on such stocks. They are
Ledoit and Wolf's (2004) shrinkage toward a multiple of the identity, and five principal components.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import twopass
from experiments import panels
from twopass.scoring.trading.risk import Risk
from twopass.scoring.trading.risk_model import RiskModel

_WINDOW = 60
_COMPONENTS = 5


def shrunk(past: np.ndarray) -> Risk:
    """Ledoit and Wolf's covariance, from demeaned returns of (month, stock)."""
    n_months, n_stocks = past.shape
    between_months = past @ past.T
    mean_variance = np.trace(between_months) / past.size
    squares = np.sum(between_months**2) / n_months**2
    noise = (np.mean(np.diag(between_months) ** 2) - squares) / n_months
    share = min(noise / (squares - n_stocks * mean_variance**2), 1)
    return Risk(past.T * np.sqrt((1 - share) / n_months), np.full(n_stocks, share * mean_variance))


def principal_components(past: np.ndarray) -> Risk:
    directions = np.linalg.eigh(past @ past.T)[1][:, -_COMPONENTS:]
    loadings = past.T @ directions / np.sqrt(len(past))
    return Risk(loadings, np.maximum(past.var(axis=0) - np.sum(loadings**2, axis=1), 1e-6))


def months(panel: xr.Dataset, first: str) -> Iterator[tuple[str, float, float]]:
    """Each portfolio's return and predicted variance, in each month from the first."""
    characteristics = panel["characteristics"].values
    is_forecastable = ~np.isnan(characteristics).any(axis=2) & panel["eligible"].values
    returns = np.where(is_forecastable, panel["returns"].values, np.nan)
    model = RiskModel(panel.sizes["asset"], panel.sizes["characteristic"], 0)
    for row in np.flatnonzero(is_forecastable.any(axis=1)):
        stocks = np.flatnonzero(is_forecastable[row])
        outlook = model.outlook(stocks, characteristics[row, stocks], None)
        if panel["time"].values[row] >= np.datetime64(first) and (ours := model.risk(outlook)):
            realized = np.nan_to_num(returns[row, stocks])
            yield (
                "equal weights",
                realized.mean(),
                ours.variance(np.ones(len(stocks)) / len(stocks)),
            )
            past = returns[row - _WINDOW : row, stocks]
            full = np.flatnonzero(~np.isnan(past).any(axis=0))
            past = past[:, full] - past[:, full].mean(axis=0)
            for name, risk, earned in (
                ("ours, all stocks", ours, realized),
                ("ours", ours.of(full), realized[full]),
                ("Ledoit and Wolf", shrunk(past), realized[full]),
                ("principal components", principal_components(past), realized[full]),
            ):
                weights = risk.minimum_variance_weights()
                yield name, weights @ earned, risk.variance(weights)
        model.learn(outlook, returns[row, stocks])


def main() -> None:
    parser = panels.study_parser(__doc__)
    parser.add_argument("--test", nargs=2, default=["2000-01", "2019-12"], metavar="YYYY-MM")
    args = parser.parse_args()
    if args.panel:
        panel = twopass.open_panel(args.panel)
    else:
        panel = twopass.simulate_panel(n_assets=40 if args.quick else 1000)[0]
    panel = panel.sel(time=slice(args.test[1])).compute()
    rows = pd.DataFrame(months(panel, args.test[0]), columns=["portfolio", "earned", "variance"])
    grouped = rows.assign(ratio=rows["earned"] ** 2 / rows["variance"]).groupby(
        "portfolio", sort=False
    )
    table = {
        "volatility": 100 * np.sqrt(12) * grouped["earned"].std(),
        "bias_statistic": np.sqrt(grouped["ratio"].mean()),
    }
    panels.save(pd.DataFrame(table), args.out, "risk_model")


if __name__ == "__main__":
    main()
