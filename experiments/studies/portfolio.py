"""The paper's Table 3 and its figure: an equally weighted portfolio of 500 simulated assets.

The truth is aOGL's fit to the panel. Each replication draws the assets, a training sample and a
fresh test sample over the same months, and forecasts with b_t' lambda_t.
"""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import twopass
from experiments import panels

VARIANCE, BLOCK, CORRELATION = 0.05, 50, 0.25
STRATEGIES = ("aogl", "alasso")


def write_truth(base: xr.Dataset, store: str, seed: int) -> np.ndarray:
    """Store the kept assets with their fitted returns. Returns which are time-invariant."""
    base = panels.with_history(base)
    panel = panels.at_paper_width(base, base.sizes["asset"], seed).compute()
    fit = twopass.fit(panel, "aogl")
    panel, beta = panel.isel(asset=fit.kept.values), fit.coefficients.values[fit.kept.values]
    columns, factors = panels.regressors_of(panel), panel["factors"].values
    scaled = (panel["instruments"] - fit.arrays["instrument_mean"]) / fit.arrays["instrument_sd"]
    own = panel["characteristics"].values
    fitted = [columns.values(factors, scaled.values, own[:, i]) @ b for i, b in enumerate(beta)]
    panel["returns"] = (
        panel["returns"].copy(data=np.transpose(fitted)).where(panel["returns"].notnull())
    )
    twopass.save_panel(panel, store, overwrite=True)
    return (beta != 0).sum(axis=1) == columns.free.size


def errors(rng: np.random.Generator, months: int, assets: int) -> np.ndarray:
    lags = np.abs(np.subtract.outer(range(BLOCK), range(BLOCK)))
    root = np.linalg.cholesky(VARIANCE * CORRELATION**lags)
    draws = rng.standard_normal((months, -(-assets // BLOCK), BLOCK)) @ root.T
    return draws.reshape(months, -1)[:, :assets]


def replication(store: str, constant: np.ndarray, n_assets: int, seed: list[int]) -> pd.DataFrame:
    rng, n_constant = np.random.default_rng(seed), round(n_assets * constant.mean())
    chosen = [
        rng.choice(np.flatnonzero(kind), count, replace=False)
        for kind, count in ((constant, n_constant), (~constant, n_assets - n_constant))
    ]
    truth = twopass.open_panel(store).compute(scheduler="synchronous")
    truth = truth.isel(asset=rng.permutation(np.concatenate(chosen)))
    train, test = (truth["returns"] + errors(rng, *truth["returns"].shape) for _ in range(2))
    forecasts = {}
    for name in STRATEGIES:
        fit = twopass.fit(truth.assign(returns=train), name)
        forecasts[name] = (fit.loadings(truth) * fit.premia()["premium"]).sum(
            "factor", skipna=False
        )
    common = forecasts["aogl"].notnull() & forecasts["alasso"].notnull()
    rows = []
    for name, forecast in forecasts.items():
        for universe, gap in (
            ("own", test - forecast),
            ("common", (test - forecast).where(common)),
        ):
            error = gap.dropna("time", how="all").mean("asset").values
            labels = {"universe": universe, "strategy": name, "replication": seed[-1]}
            kept = int(gap.notnull().any("time").sum())
            rows.append(pd.DataFrame(labels | {"kept": kept, "error": error}))
    return pd.concat(rows)


def main() -> None:
    args = panels.study_parser(__doc__).parse_args()
    store = str(args.out.resolve() / "portfolio_truth.zarr")
    constant = write_truth(panels.base_panel(args.panel, quick=args.quick), store, args.seed)
    count, n_assets = (2, 20) if args.quick else (100, 500)
    cases = [(store, constant, n_assets, [args.seed, i]) for i in range(count)]
    results = pd.concat(panels.replicate(args, replication, cases))
    each = results.groupby(["universe", "strategy", "replication"], sort=False).agg(
        rmspe=("error", lambda error: np.sqrt(np.mean(error**2))),
        mape=("error", lambda error: np.mean(np.abs(error))),
        kept=("kept", "first"),
    )
    table = each.groupby(["universe", "strategy"], sort=False).agg(["mean", "sem"])
    panels.save(table, args.out, "portfolio")

    own, figure = results[results["universe"] == "own"], Figure((5.4, 2.6), layout="constrained")
    ax = figure.subplots()
    boxes = [100 * own.loc[own["strategy"] == name, "error"] for name in STRATEGIES]
    ax.boxplot(
        boxes, tick_labels=STRATEGIES, orientation="horizontal", showfliers=False, widths=0.5
    )
    ax.set_xlabel("Prediction error (% a month), outliers not drawn")
    for suffix in ("png", "pdf"):
        figure.savefig(args.out / f"portfolio.{suffix}", dpi=150)


if __name__ == "__main__":
    main()
