"""The paper's Table 2: selection and forecasts for one asset with 28 of 219 coefficients non-zero.

Ours, since the paper leaves them open: the support; its coefficients, which are set directly; and
the forecast a_t + b_t' E[f_t]. A signal of strength t gives each of the 22 penalised coefficients
the size at which it would have that t-statistic as the only regressor.
"""

import numpy as np
import pandas as pd
import xarray as xr

import twopass
from experiments import panels

TRAIN, TEST, SIGMA = 450, 50, 0.09
SIGNALS = {"weak": 1.0, "middling": 2.0, "strong": 4.0}
FREE = [0.002, 1.0, 0.3, 0.5, 0.2, 0.1]
STRATEGIES = ("aogl", "alasso")


def one_stock(base: xr.Dataset, seed: int) -> xr.Dataset:
    """The last 500 observed months of a random stock, put on consecutive months."""
    stock = panels.at_paper_width(panels.with_history(base, TRAIN + TEST), 1, seed).compute()
    stock = stock.dropna("time", subset=["returns"]).isel(time=slice(-TRAIN - TEST, None))
    stock = stock.assign_coords(time=pd.date_range("1970-01", periods=TRAIN + TEST, freq="MS"))
    trained = stock["instruments"][:TRAIN]
    return stock.assign(
        instruments=(stock["instruments"] - trained.mean("time")) / trained.std("time")
    )


def true_support(columns: twopass.Regressors) -> np.ndarray:
    """One instrument's group, two characteristics' groups and four off-diagonal terms."""
    support = [
        columns.term_term[1, 1],
        columns.factor_term[0, 1],
        *columns.term_term[1, [0, 2, 3, 4]],
    ]
    for factor, characteristic in ((0, 0), (1, 1)):
        support += [*columns.term_characteristic[:, characteristic]]
        support.append(columns.factor_characteristic[factor, characteristic])
    return np.array(support)


def study(stock: xr.Dataset, strength: float, replications: int, seed: int) -> pd.DataFrame:
    """The replications are the assets of one panel: they differ in their errors alone."""
    columns = panels.regressors_of(stock)
    x = columns.values(
        stock["factors"].values, stock["instruments"].values, stock["characteristics"].values[:, 0]
    )
    rng, support, beta = np.random.default_rng(seed), true_support(columns), np.zeros(columns.size)
    beta[columns.free] = FREE
    size = strength * SIGMA / np.sqrt(TRAIN) / x[:TRAIN, support].std(axis=0)
    beta[support] = rng.choice([-1, 1], len(support)) * size
    returns = (x @ beta)[:, None] + SIGMA * rng.standard_normal((len(x), replications))
    panel = stock.isel(asset=[0] * replications).assign_coords(asset=np.arange(replications))
    panel["returns"] = (("time", "asset"), returns)

    split = twopass.Split(test=tuple(panel["time"].values[[TRAIN, -1]]))
    untrimmed = [{"use": name, "max_condition": np.inf} for name in STRATEGIES]
    run = twopass.backtest(panel, untrimmed, split, chunk_size=50)
    rows = []
    for name in STRATEGIES:
        fit = run.fit(name)
        estimate = fit.coefficients.values
        forecast = run.forecasts.sel(model="all", split="test", strategy=name).values
        measures = {
            "rmspe": np.sqrt(np.mean((returns[TRAIN:] - forecast) ** 2, axis=0)),
            "coefficient_rmse": np.sqrt(np.mean((estimate - beta) ** 2, axis=1)),
            "arbitrage_pct": 100.0 * fit.arrays["arbitrage"].values,
            "true_positives": (estimate[:, beta != 0] != 0).sum(axis=1),
            "regressors": (estimate != 0).sum(axis=1),
        }
        rows.append(pd.DataFrame(measures)[fit.kept.values].assign(strategy=name))
    return pd.concat(rows)


def main() -> None:
    args = panels.study_parser(__doc__).parse_args()
    stock = one_stock(panels.base_panel(args.panel, quick=args.quick), args.seed)
    with twopass.cluster(workers=args.workers, scheduler=args.scheduler):
        results = pd.concat(
            study(stock, strength, 6 if args.quick else 500, args.seed).assign(signal=signal)
            for signal, strength in SIGNALS.items()
        )
    groups = results.groupby(["signal", "strategy"], sort=False)
    table = groups.agg(["mean", "sem"])
    table["n", ""] = groups.size()
    panels.save(table, args.out, "single_asset")


if __name__ == "__main__":
    main()
