"""How often each test between forecasts rejects a true hypothesis, with 120 months.

Returns are unpredictable, with fat tails and a standard deviation of 5%. Each forecast is their
mean plus its own persistent noise, so all are equally good. For Clark-West the small model is the
true mean. The nominal level is 5%, and 10% for the confidence set of five forecasts.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from experiments import panels
from twopass.scoring.statistics import confidence_set, significance

MONTHS, BURN_IN = 120, 200


def replication(horizon: int, persistence: float, seed: list[int]) -> dict[str, bool]:
    rng = np.random.default_rng(seed)
    returns = 0.05 * np.sqrt(3 / 5) * rng.standard_t(5, MONTHS)
    target = np.convolve(returns, np.ones(horizon) / horizon, "valid")
    shocks = 0.005 * np.sqrt(1 - persistence**2) * rng.standard_normal((BURN_IN + len(target), 5))
    forecasts = lfilter([1], [1, -persistence], shocks, axis=0)[BURN_IN:]
    losses = (target[:, None] - forecasts) ** 2
    plain = losses[:, 0] - losses[:, 1]
    adjusted = significance.clark_west_differences(target, 0 * target, forecasts[:, 0])
    return {
        "dm_textbook": significance.diebold_mariano(plain, horizon).p_value < 0.05,
        "dm_fixed_b": significance.fixed_b_p_value(plain, horizon, one_sided=False) < 0.05,
        "cw_textbook": significance.clark_west(adjusted, horizon).p_value < 0.05,
        "cw_fixed_b": significance.fixed_b_p_value(adjusted, horizon, one_sided=True) < 0.05,
        "set_textbook": confidence_set.bootstrap_p_values(losses, horizon, seed[-1]).min() < 0.1,
        "set_fixed_b": confidence_set.fixed_b_p_values(losses, horizon, seed[-1]).min() < 0.1,
    }


def main() -> None:
    args = panels.study_parser(__doc__).parse_args()
    cases = [
        (horizon, persistence, [args.seed, i])
        for horizon in (1, 12)
        for persistence in (0.5, 0.9, 0.98)
        for i in range(3 if args.quick else 1000)
    ]
    index = pd.MultiIndex.from_tuples(
        [case[:2] for case in cases], names=["horizon", "persistence"]
    )
    results = pd.DataFrame(panels.replicate(args, replication, cases), index)
    panels.save(100 * results.groupby(index.names).mean(), args.out, "rejection_rates")


if __name__ == "__main__":
    main()
