"""How often the verdict rule errs, and how often it finds a true difference.

Returns load on a market and ten industries, have t(4) shocks, and share a volatility that wanders.
The true forecasts, and each strategy's errors, persist over time. The errors also have parts that
all stocks, or an industry's, have in common.

`verdict_size` gives the percent of runs with a false verdict in a family of tests; 5 is promised.
Under "same", all strategies' losses have one distribution, and any verdict is false. Under
"shapes", every second strategy makes all its errors in a few months, so that only the mean losses
are equal, and only a verdict "on average" is false.

`verdict_power` gives the percent of runs with the right verdict at telling 1,000 stocks apart.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from experiments import panels
from twopass.scoring.statistics import verdicts
from twopass.scoring.statistics.grouping import Grouping
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, TIMING, TOTAL, Losses

MONTHS, INDUSTRIES, PREMIUM = 240, 10, 0.006
TEST_PERIODS = (12, 60, MONTHS)  # the shorter ones are the first months of the longest
SIZE_STOCKS, POWER_STOCKS = 200, 1000
SIGNALS = (0.003, 0.006, 0.009)  # the true forecasts' spread across stocks, a month


@dataclass(frozen=True)
class Design:
    error: float  # the spread of a strategy's errors across stocks, a month
    refit_every: int = 0  # errors stay for this many months; with 0 they drift
    wild_months: float = 0.0  # the share of months that hold all errors of every second strategy


DESIGNS = {
    "same, drifting errors": Design(0.005),
    "same, errors kept for 24 months": Design(0.005, refit_every=24),
    "shapes, small errors in 10% of months": Design(0.005, wild_months=0.1),
    "shapes, large errors in 25% of months": Design(0.03, wild_months=0.25),
    "shapes, large errors in 10% of months": Design(0.03, wild_months=0.1),
    "shapes, large errors in 2% of months": Design(0.03, wild_months=0.02),
}


def persistent(rng: np.random.Generator, columns: int, refit_every: int = 0) -> np.ndarray:
    """(month, columns) with unit variance: an AR(1) of 0.9, or drawn anew at each refit."""
    if refit_every:
        return np.repeat(rng.standard_normal((MONTHS // refit_every, columns)), refit_every, axis=0)
    shocks = rng.standard_normal((MONTHS, columns))
    shocks[1:] *= np.sqrt(1 - 0.9**2)
    return lfilter([1], [1, -0.9], shocks, axis=0)


class Market:
    """A simulated panel. Arrays are (month, stock)."""

    def __init__(self, rng: np.random.Generator, n_stocks: int, signal: float) -> None:
        def shocks(columns: int) -> np.ndarray:
            return rng.standard_t(4, (MONTHS, columns)) / np.sqrt(2)

        self.rng, self.industry = rng, np.arange(n_stocks) % INDUSTRIES
        volatility = np.exp(0.3 * persistent(rng, 1))
        self.factor = 0.045 * volatility * shocks(1)
        self.beta = 1 + 0.4 * rng.standard_normal(n_stocks)
        self.truth = PREMIUM + signal * persistent(rng, n_stocks)
        own = 0.1 * np.exp(0.3 * rng.standard_normal(n_stocks)) * shocks(n_stocks)
        others = volatility * (0.03 * shocks(INDUSTRIES)[:, self.industry] + own)
        self.returns = self.truth + self.beta * self.factor + others
        month = np.repeat(np.arange(MONTHS), n_stocks)
        self._everyone = Grouping(month, 0, (MONTHS, 1), self.returns.ravel())

    def noise(self, refit_every: int = 0) -> np.ndarray:
        """With unit variance, of which a tenth is common and a fifth is the industry's."""
        draws = persistent(self.rng, 1 + INDUSTRIES + len(self.beta), refit_every)
        common, industry, own = np.split(draws, [1, 1 + INDUSTRIES], axis=1)
        return 0.1**0.5 * common + 0.2**0.5 * industry[:, self.industry] + 0.7**0.5 * own

    def losses(self, forecast: np.ndarray, beta: np.ndarray) -> Losses:
        errors, unexplained = self.returns - forecast, self.returns - beta * self.factor
        moments = self._everyone.moments(errors.ravel(), unexplained.ravel())
        return Losses.of(
            {name: own[:, 0] for name, own in moments.items()}, np.full(MONTHS, PREMIUM)
        )


def false_verdicts(design: Design, seed: list[int]) -> dict[tuple[int, int, str, str], bool]:
    """For each test period, 2 and 8 strategies, family and loss. The first is the benchmark."""
    rng = np.random.default_rng(seed)
    market, strategies = Market(rng, SIZE_STOCKS, SIGNALS[1]), []
    for number in range(8):
        error = design.error * market.noise(design.refit_every)
        if design.wild_months and number % 2:
            error *= (rng.random((MONTHS, 1)) < design.wild_months) / np.sqrt(design.wild_months)
        strategies.append(market.losses(market.truth + error, market.beta + 20 * error))
    false = [verdicts.ON_AVERAGE]
    if not design.wild_months:
        false.append(verdicts.IN_MOST_MONTHS)
    found: dict[tuple[int, int, str, str], bool] = {}
    for n_months, count in product(TEST_PERIODS, (2, 8)):
        for loss in (TIMING, CROSS_SECTION, TOTAL, LOADINGS):
            series = {number: strategies[number].loss(loss)[:n_months] for number in range(count)}
            for test in verdicts.judge_pairs(series, 0, count_months=loss != TIMING):
                key = n_months, count, "benchmark" if test.benchmark else "others", loss
                found[key] = found.get(key, False) or test.basis in false
    return found


def right_verdicts(signal: float, seed: list[int]) -> dict[str, float]:
    """The noise is as widely spread as the true forecasts."""
    market = Market(np.random.default_rng(seed), POWER_STOCKS, signal)
    truth = market.losses(market.truth, market.beta)
    noise = market.losses(PREMIUM + signal * market.noise(), market.beta)
    named = {"truth": truth, "mean": truth.of_historical_mean(), "noise": noise}
    found = {"true R2": truth.scores()["r2_cross_section"]}
    for n_months in TEST_PERIODS:
        series = {name: own.loss(CROSS_SECTION)[:n_months] for name, own in named.items()}
        for test in verdicts.judge_pairs(series, "mean"):
            words = f"{test.strategy} above {test.against}, {n_months} months"
            found[words] = test.verdict == verdicts.BETTER
    return found


def main() -> None:
    parser = panels.study_parser(__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="for each size; a quarter for power")
    args = parser.parse_args()
    runs = 4 if args.quick else args.runs
    sizes = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        cases = [(design, [args.seed, number, i]) for i in range(runs)]
        found = pd.DataFrame(panels.replicate(args, false_verdicts, cases)).mean()
        sizes[name] = 100 * pd.Series(found.to_dict()).unstack()
    panels.save(
        pd.concat(sizes, names=["design", "months", "strategies", "family"]),
        args.out,
        "verdict_size",
    )
    cases = [(signal, [args.seed, i]) for signal in SIGNALS for i in range(runs // 4)]
    index = pd.Index([100 * case[0] for case in cases], name="spread of true forecasts (%)")
    power = pd.DataFrame(panels.replicate(args, right_verdicts, cases), index)
    panels.save(100 * power.groupby(level=0).mean(), args.out, "verdict_power")


if __name__ == "__main__":
    main()
