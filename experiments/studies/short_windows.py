"""Whether the label `valid` holds on both sides of its rule for the length of the window.

The rule asks for 60 months, 15 for each term of a factor's mean, and 50 for each restriction of a
Wald test. With constant loadings these intervals and tests involve no asset, so a draw is three
factors with constant means, and instruments with an autocorrelation of 0.9.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import twopass
from experiments import panels
from twopass.two_pass.model.uncertainty import wald_test

MONTHS, INSTRUMENTS, FACTORS = (24, 36, 60, 105, 180, 300, 600, 900), (0, 2, 6), ("f1", "f2", "f3")
_BURN_IN = 100


def replications(months: int, p: int, count: int, seed: int) -> list[dict[str, object]]:
    """The coverage of F and the size of the Wald tests, each with the label that a fit gives it."""
    strategy = twopass.TwoPass(conditional=False, factor_means="ols" if p else "mean", min_months=1)
    rng = np.random.default_rng([seed, months, p])
    shares = np.mean([_draw(strategy, months, p, rng) for _ in range(count)], axis=0)
    panel = twopass.simulate_panel(n_assets=5, n_months=months, n_instruments=p, balanced=True)[0]
    fit = twopass.fit(panel, strategy)
    labels = [fit.estimates["interval"].iloc[0], *fit.wald_tests["interval"].iloc[2:]]
    names = ("F covered", "Wald, each", "Wald, all")
    return [
        {"what": name, "instruments": p, "months": months, "percent": 100 * share, "label": label}
        for name, share, label in zip(names, shares, labels, strict=False)
    ]


def _draw(strategy: twopass.TwoPass, months: int, p: int, rng: np.random.Generator) -> list[float]:
    shocks = rng.standard_normal((_BURN_IN + months, p))
    window = twopass.Window(
        time=np.arange(months).astype("datetime64[M]"),
        factors=0.04 * rng.standard_normal((months, len(FACTORS))),
        instruments=(lfilter([1.0], [1.0, -0.9], shocks, axis=0) if p else shocks)[_BURN_IN:],
        factor_names=FACTORS,
        instrument_names=tuple(f"z{s + 1}" for s in range(p)),
        characteristic_names=(),
    )
    shared = strategy.prepare(window)
    means, covariance = shared["F"].ravel(), shared["F_covariance"]
    covered = np.mean(np.abs(means) <= 1.96 * np.sqrt(np.diag(covariance)))
    if not p:
        return [covered]
    slopes = np.arange(means.size).reshape(len(FACTORS), -1)[:, 1:]
    rejects = [
        wald_test(means[entries], covariance[np.ix_(entries, entries)])[1] < 0.05
        for entries in (*slopes, slopes.ravel())
    ]
    return [covered, np.mean(rejects[:-1]), rejects[-1]]


def main() -> None:
    args = panels.study_parser(__doc__).parse_args()
    count = 2 if args.quick else 2000
    cases = [(months, p, count, args.seed) for p, months in product(INSTRUMENTS, MONTHS)]
    rows = [row for rows in panels.replicate(args, replications, cases) for row in rows]
    table = pd.DataFrame(rows).set_index(["what", "instruments", "months"]).sort_index()
    panels.save(table, args.out, "short_windows")


if __name__ == "__main__":
    main()
