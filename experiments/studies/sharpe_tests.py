"""How often the tests of Sharpe ratios give a false verdict, in 240 months.

The strategies' returns have fat tails (Student's t with 5 degrees of freedom), a volatility that
they share and that persists, a correlation of 0.5 with each other, and an autocorrelation of 0.2.
All have the same true Sharpe ratio. So any verdict between two of them is false, and where that
ratio is 0, so is any verdict against holding nothing.
"""

import numpy as np
import pandas as pd

from experiments import panels
from twopass.scoring.statistics.verdicts import UNCLEAR
from twopass.scoring.trading.sharpe_tests import Entrant, judge_sharpe_ratios

N_MONTHS = 240
_BURN_IN = 60
_DEGREES = 5
_CORRELATION = 0.5
_AUTOCORRELATION = 0.2
_PERSISTENCE = 0.9  # of the log volatility
_LOG_VOLATILITY_SD = 0.3


def simulated_returns(rng: np.random.Generator, n_strategies: int, sharpe: float) -> np.ndarray:
    """Returns of (month, strategy). Each strategy has a scale of its own."""
    shocks = rng.standard_t(_DEGREES, (N_MONTHS + _BURN_IN, 1 + n_strategies))
    shocks /= np.sqrt(_DEGREES / (_DEGREES - 2))
    shocks = np.sqrt(_CORRELATION) * shocks[:, :1] + np.sqrt(1 - _CORRELATION) * shocks[:, 1:]
    log_volatility = _LOG_VOLATILITY_SD * _persistent(rng.normal(size=len(shocks)), _PERSISTENCE)
    shocks *= np.exp(log_volatility - _LOG_VOLATILITY_SD**2)[:, None]
    standard = _persistent(shocks, _AUTOCORRELATION)[_BURN_IN:]
    return (sharpe / np.sqrt(12) + standard) * rng.uniform(0.02, 0.06, n_strategies)


def _persistent(shocks: np.ndarray, autocorrelation: float) -> np.ndarray:
    """An autoregression with the variance of its shocks."""
    series = np.sqrt(1 - autocorrelation**2) * shocks
    for month in range(1, len(series)):
        series[month] += autocorrelation * series[month - 1]
    return series


def shares_with_a_verdict(n_strategies: int, sharpe: float, n_runs: int, seed: int) -> dict:
    """For each family, the percent of runs in which some test gives a verdict."""
    rng = np.random.default_rng([seed, n_strategies, int(sharpe)])
    counts = {"against_nothing": 0, "between_strategies": 0}
    for _ in range(n_runs):
        returns = simulated_returns(rng, n_strategies, sharpe)
        tests = judge_sharpe_ratios({Entrant("rule", i): own for i, own in enumerate(returns.T)})
        families = {bool(test.benchmark) for test in tests if test.verdict != UNCLEAR}
        counts["against_nothing"] += True in families
        counts["between_strategies"] += False in families
    return {family: 100 * count / n_runs for family, count in counts.items()}


def main() -> None:
    args = panels.study_parser(__doc__).parse_args()
    designs = [(n_strategies, sharpe) for sharpe in (0, 1) for n_strategies in (2, 8)]
    cases = [(*design, 20 if args.quick else 4000, args.seed) for design in designs]
    index = pd.MultiIndex.from_tuples(designs, names=["strategies", "true_sharpe"])
    table = pd.DataFrame(panels.replicate(args, shares_with_a_verdict, cases), index)
    panels.save(table, args.out, "sharpe_tests")


if __name__ == "__main__":
    main()
