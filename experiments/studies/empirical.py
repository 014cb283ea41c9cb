"""The paper's empirical study, and the same campaign with one thing changed at a time.

  paper         the paper's four strategies and the historical mean
  choices       aogl with each of our choices changed
  factor-means  each estimate of E[f_t], for aogl and for hybrid

The models and splits are those of campaigns/stocks.toml. Figures are for each strategy's own
universe: some choices keep so few assets that a common one would be empty.
"""

import re
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

import twopass
from experiments import panels

CAMPAIGN = tomllib.loads((Path(__file__).parents[1] / "campaigns" / "stocks.toml").read_text())
CHOICES: dict[str, dict[str, Any]] = {
    "default": {},
    "raw instruments": {"standardise": False},
    "columns not scaled": {"scale_columns": False},
    "OLS start": {"start": "ols"},
    "the paper's weights": {"size_exponent": 0},
    "gamma 2": {"gamma": 2},
    "ogl": {"use": "ogl"},
    "ogl, the paper's weights": {"use": "ogl", "size_exponent": 0},
    "30 penalties": {"n_deltas": 30},
    "duplicated df": {"df": "duplicated"},
    "BIC": {"criterion": "bic"},
    "AICc": {"criterion": "aicc"},
    "no limit on df": {"max_df_share": False},
    "no early stop": {"patience": False},
    "the full AIC walk": {"max_df_share": False, "patience": False},
    "120 months": {"min_months": 120},
    "condition number unscaled": {"scale_condition": False},
}
RANKS = ("uniform", "normal")
FACTOR_MEANS: dict[str, dict[str, Any]] = {
    "lasso": {},
    "mean": {"factor_means": "mean"},
    "one-instrument": {"factor_means": "one-instrument"},
    "halfway": {"shrinkage": 0.5},
    "tuned": {"shrinkage": "tuned"},
    "floor": {"floor": ["Mkt-RF"]},
}
STUDIES = {
    "paper": CAMPAIGN["strategies"],
    "choices": [{"name": name, "use": "aogl"} | options for name, options in CHOICES.items()],
    "factor-means": [
        *(
            {"name": f"{use}, {name}", "use": use} | options
            for use in ("aogl", "hybrid")
            for name, options in FACTOR_MEANS.items()
        ),
        "historical-mean",
    ],
}


def simulated_store(folder: Path, n_assets: int) -> Path:
    panel = twopass.simulate_panel(n_assets=n_assets, n_months=678, n_factors=6, start="1963-07")[0]
    panel = panel.assign_coords(factor=["Mkt-RF", "SMB", "HML", "RMW", "CMA", "Mom"])
    twopass.save_panel(panel, folder / "simulated.zarr", overwrite=True)
    print("The data are simulated.")
    return folder / "simulated.zarr"


def with_ranks(recipe: Path, data_dir: str | None, scale: str, folder: Path) -> Path:
    """Import the recipe again, with another rank formula."""
    text = recipe.read_text(encoding="utf-8")
    files = data_dir or recipe.parent / tomllib.loads(text).get("data_dir", ".")
    text = re.sub(r"(?m)^scale *=.*$", "", text if "[ranks]" in text else f"{text}\n[ranks]")
    changed = folder / f"ranks-{scale}.toml"
    changed.write_text(text.replace("[ranks]", f'[ranks]\nscale = "{scale}"'), encoding="utf-8")
    twopass.import_panel(changed, changed.with_suffix(".zarr"), data_dir=files, overwrite=True)
    return changed.with_suffix(".zarr")


def outcome(run: twopass.Run) -> pd.DataFrame:
    cell = ["model", "split", "strategy"]
    scores = run.metrics.query("universe == 'own' and horizon == 12").set_index(cell)
    selection = run.selection.set_index(cell)
    selection["kept_pct"] = 100 * selection["n_kept"] / selection["n_fitted"]
    columns = ["kept_pct", "time_invariant_pct", "arbitrage_pct", "mean_regressors"]
    table = selection[columns].join(scores[["rmspe", "mape", "std_ape", "r2_mean"]])
    return pd.concat([table, run.failures.set_index(cell)[["message"]]])


def main() -> None:
    parser = panels.study_parser(__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--recipe", type=Path, help="the panel's recipe, to vary the ranks too")
    parser.add_argument("--data-dir", help="the folder of that recipe's files")
    args = parser.parse_args()
    store = args.panel or simulated_store(args.out, 12 if args.quick else 500)
    runs = {args.study: (store, STUDIES[args.study])}
    args.out.mkdir(parents=True, exist_ok=True)
    for scale in RANKS if args.study == "choices" and args.recipe else ():
        strategy = {"name": f"{scale} ranks", "use": "aogl"}
        runs[f"ranks-{scale}"] = (
            with_ranks(args.recipe, args.data_dir, scale, args.out),
            [strategy],
        )
    models, splits = CAMPAIGN["models"], CAMPAIGN["splits"]
    if args.quick:
        models, splits = {"carhart": models["carhart"]}, {"older": splits["older"]}
    options = {
        "models": models,
        "report": args.study != "choices" and not args.quick,
        "progress": True,
    }
    with twopass.cluster(workers=args.workers, scheduler=args.scheduler):
        tables = [
            outcome(twopass.backtest(panel, strategies, splits, out=args.out / name, **options))
            for name, (panel, strategies) in runs.items()
        ]
    panels.save(pd.concat(tables), args.out, args.study)


if __name__ == "__main__":
    main()
