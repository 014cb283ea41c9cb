"""The size and power of the test of no arbitrage, the count of omitted factors, and nu's coverage.

Each draw is a new panel. With --panel, two more designs use real stocks, whose residuals get a
random sign each month. All shares are in percent. Every draw is kept in `draws.csv`.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from experiments import panels
from experiments.studies.draws import Design, draw, fit_block, strategy_of
from twopass.two_pass.diagnostic_tables import HIGH_NOISE
from twopass.two_pass.model.diagnostics import Counts

GOS, CONSTANT = "gos", "time-invariant"
SIZE_DRAWS, OTHER_DRAWS = 500, 100
_DRAWS_A_TASK = 25
_KEYS = ["strategy", "assets", "months", "errors"]

MAIN = [
    *(Design(GOS, *case) for case in product((100, 500), (240, 480), (0.0, 0.5))),
    Design(GOS, 500, 240, rough=True),
    Design(CONSTANT, 500, 240),
    Design(CONSTANT, 100, 240, rough=True),
    Design(CONSTANT, 500, 240, omitted=1),
]
HARD = [
    *(Design(name, assets, 360) for name in (GOS, CONSTANT) for assets in (10, 25)),
    Design(GOS, 100, 120),
    Design(CONSTANT, 500, 72),
    Design(GOS, 100, 240, noise=0.2),
    Design(CONSTANT, 100, 240, noise=0.3),
    Design(CONSTANT, 500, 240, omitted=1, like_market=True),
    *(Design(CONSTANT, 500, 240, persistence=rho) for rho in (-0.05, 0.05)),
    *(Design(GOS, 100, 240, persistence=rho) for rho in (-0.05, 0.05)),
]
REAL = [Design(name, 300, 480, real=True) for name in (GOS, CONSTANT)]
POWER = [replace(design, alphas=0.005) for design in MAIN if design.correlation]
COUNT = [
    Design(name, assets, 240, correlation, omitted=omitted, omitted_share=share)
    for name, assets, correlation, share in [
        *((CONSTANT, 500, 0.5, share) for share in (0.25, 0.1, 0.05)),
        *((CONSTANT, 100, 0.5, share) for share in (0.25, 0.1)),
        (CONSTANT, 100, 0.9, 0.1),
        (GOS, 500, 0.5, 0.1),
    ]
    for omitted in (1, 2)
] + [Design(CONSTANT, 100, 240, correlation) for correlation in (0.5, 0.9)]


def replication(design: Design, seed: int, store: str | None) -> dict[str, float]:
    block, truth = draw(design, seed, store)
    shared = fit_block(strategy_of(design.strategy), block)[0]
    counts = Counts(*shared["diagnostic_counts"])
    result = {"kept": counts.assets, "history": counts.asset_months / max(counts.assets, 1)}
    if "score_tests" in shared:
        result |= dict(zip(("p", "p_robust", "p_serial"), shared["score_tests"][:, 2], strict=True))
        result["statistic"] = shared["score_tests"][0, 0]
    if "residual_eigenvalues" in shared:
        result["count"] = (shared["residual_eigenvalues"] > shared["eigenvalue_threshold"]).sum()
    if "nu_corrected" in shared:
        result |= {"noise_share": shared["noise_shares"][0], **_accuracy(shared, truth)}
    return result


def _accuracy(shared: dict[str, np.ndarray], truth: dict[str, np.ndarray]) -> dict[str, float]:
    """Each estimate's share of 95% intervals that hold the truth, and its mean squared error."""
    shape = shared["F"].shape
    entries = np.arange(shared["F"].size).reshape(shape)[:, : shared["nu"].size // shape[0]].ravel()
    nu, premia = (truth[name][:, : len(entries) // shape[0]].ravel() for name in ("N", "Lambda"))
    corrected, variance = shared["nu_corrected"], np.diag(shared["nu_corrected_covariance"])
    gaps = {
        "unbiased": (shared["nu_unbiased"] - nu, np.diag(shared["nu_covariance"])),
        "corrected": (corrected - nu, variance),
        "Lambda": (
            corrected + shared["F"].ravel()[entries] - premia,
            variance + np.diag(shared["F_covariance"])[entries],
        ),
    }
    result = {}
    for name, (gap, spread) in gaps.items():
        if np.isfinite(gap).all():
            result[f"covers_{name}"] = np.mean(np.abs(gap) <= 1.96 * np.sqrt(spread))
            result[f"squares_{name}"] = np.mean(gap**2)
    return result


def replications(design: Design, seeds: range, store: str | None) -> pd.DataFrame:
    rows = pd.DataFrame([replication(design, seed, store) for seed in seeds])
    keys = design.strategy, design.assets, design.months, str(design)
    return rows.assign(**dict(zip(_KEYS, keys, strict=True)), planted=design.omitted)


def _summary(draws: pd.DataFrame) -> pd.DataFrame:
    """A row for each design. Shares are of the draws that gave a result."""
    percent = {
        "rejects": (draws["p"] < 0.05).where(draws["p"].notna()),
        "robust_rejects": (draws["p_robust"] < 0.05).where(draws["p"].notna()),
        "serial_rejects": (draws["p_serial"] < 0.05).where(draws["p"].notna()),
        "right_count": (draws["count"] == draws["planted"]).where(draws["count"].notna()),
        "high_noise": (draws["noise_share"] > HIGH_NOISE).where(draws["noise_share"].notna()),
        **dict(draws.filter(like="covers_").items()),
    }
    keys = [draws[key] for key in _KEYS]
    table = 100 * pd.DataFrame(percent).astype(float).groupby(keys, sort=False).mean()
    groups = draws.groupby(_KEYS, sort=False)
    errors = {f"rmse_{k}": groups[f"squares_{k}"].mean() ** 0.5 for k in ("unbiased", "corrected")}
    return table.assign(
        noise_share=groups["noise_share"].mean(), **errors, results=groups["p"].count()
    )


def main() -> None:
    args = panels.study_parser(__doc__).parse_args()
    parts = {"size": [*MAIN, *HARD, *REAL], "power": POWER, "count": COUNT}
    designs = [(part, design) for part, listed in parts.items() for design in listed]
    names, cases = [], []
    for number, (part, design) in enumerate(designs):
        if (design.real and args.panel is None) or (args.quick and design.assets > 100):
            continue
        first = (args.seed * len(designs) + number) * SIZE_DRAWS
        count = 1 if args.quick else SIZE_DRAWS if part == "size" else OTHER_DRAWS
        for start in range(0, count, _DRAWS_A_TASK):
            names.append(part)
            cases.append((design, range(first, first + count)[start:][:_DRAWS_A_TASK], args.panel))
    found = zip(names, panels.replicate(args, replications, cases), strict=True)
    draws = pd.concat([rows.assign(part=part) for part, rows in found], ignore_index=True)
    for part in parts:
        panels.save(_summary(draws[draws["part"] == part]), args.out, part)
    draws.to_csv(args.out / "draws.csv", index=False)


if __name__ == "__main__":
    main()
