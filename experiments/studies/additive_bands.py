"""How often the 95% bands of `additive` hold the true curves.

A market has 300 stocks, 240 months and four characteristics. One has a steep curve, one a wave, and
two have none. A pair adds to the first and the third. Errors have fat tails. Where they are
dependent, each characteristic also carries a factor, whose return changes from month to month.
"""

import numpy as np
import pandas as pd
import xarray as xr

import twopass
from experiments import panels

CURVES = {
    "steep": lambda u: -0.12 * (u - 0.5) ** 3,
    "wave": lambda u: 0.004 * np.sin(2 * np.pi * u),
    "paired": np.zeros_like,
    "idle": np.zeros_like,
}
FACTOR_VOLATILITIES = {"independent": 0.0, "dependent": 0.04}


def true_pair(steep: np.ndarray, paired: np.ndarray) -> np.ndarray:
    return 0.05 * (steep - 0.5) * (paired - 0.5)


def market(
    seed: int, *, n_assets: int = 300, n_months: int = 240, factor_volatility: float = 0.0
) -> xr.Dataset:
    """A panel whose expected returns are 1% a month, plus `CURVES` and `true_pair`."""
    rng = np.random.default_rng(seed)
    shape = n_months, n_assets, len(CURVES)
    ranks = (rng.random(shape).argsort(axis=1) + 0.5) / n_assets
    returns = 0.01 + true_pair(ranks[..., 0], ranks[..., 2])
    for position, curve in enumerate(CURVES.values()):
        returns += curve(ranks[..., position])
    factors = rng.normal(0, factor_volatility, (n_months, 1, len(CURVES)))
    returns += (factors * (ranks - 0.5)).sum(axis=2) + 0.06 * rng.standard_t(5, shape[:2])
    dimensions = ("time", "asset", "characteristic")
    return xr.Dataset(
        {
            "returns": (dimensions[:2], np.maximum(returns, -0.95)),
            "characteristics": (dimensions, ranks - 0.5),
        },
        {
            "time": pd.date_range("1990-01", periods=n_months, freq="MS"),
            "asset": [f"s{number}" for number in range(n_assets)],
            "characteristic": list(CURVES),
        },
    )


def replication(errors: str, seed: int) -> dict[str, float]:
    """For each curve, the share of its knots at which the band holds the truth."""
    panel = market(seed, factor_volatility=FACTOR_VOLATILITIES[errors])
    covered = {}
    for name, rows in twopass.fit(panel, "additive").tables["curves"].groupby("characteristic"):
        truth = CURVES[name](rows["rank"])
        covered[name] = np.mean((rows["low"] <= truth) & (truth <= rows["high"]))
    return covered


def main() -> None:
    args = panels.study_parser(__doc__).parse_args()
    count = 2 if args.quick else 200
    cases = [(name, args.seed * count + i) for name in FACTOR_VOLATILITIES for i in range(count)]
    index = pd.Index([name for name, _ in cases], name="errors")
    results = pd.DataFrame(panels.replicate(args, replication, cases), index)
    panels.save(100 * results.groupby("errors").mean(), args.out, "additive_bands")


if __name__ == "__main__":
    main()
