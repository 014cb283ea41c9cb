"""Trading a run's stored forecasts: a task for each strategy and rule, which keeps its book."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from twopass.compute.runner import Runner
from twopass.engine.by_month import RegroupedPanel
from twopass.errors import DataError
from twopass.run_folder.finished import FinishedForecasts
from twopass.run_folder.forecasts import MONTHS_IN_CHUNK, WILD, ScoredCells, StoredSplit
from twopass.run_folder.weights import WeightsPlace, create_weights
from twopass.scoring.settings import Scoring
from twopass.scoring.trading.market import PANEL_VARIABLES, Market
from twopass.scoring.trading.settings import SUITED_OUTPUTS, Trading
from twopass.scoring.trading.stored_risk import StoredRisk, store_risk
from twopass.scoring.trading.trader import Trader, Trades

SMALL_SHARE = 0.2  # of the universe: its smallest or least liquid stocks
_NEGLIGIBLE = 1e-12  # a weight that rounding left


@dataclass(frozen=True)
class Book:
    """What one rule did with one strategy's output.

    Attributes:
        figures: Named series over the test months. It is empty if the rule failed.
        failure: Why it failed.
    """

    cells: ScoredCells
    strategy: str
    trading: str
    figures: Mapping[str, np.ndarray]
    failure: str = ""

    @property
    def label(self) -> dict[str, str]:
        return self.cells.label(self.strategy) | {"trading": self.trading}


@dataclass(frozen=True)
class Universe:
    """The stocks of one model and split.

    Attributes:
        common_bits: For each month, a bit for each stock that all strategies forecast.
        n_stock_months: The stock-months with a return, but for the last twelve months.
        n_ended: How many of those stocks have no return in the last twelve months.
    """

    common_bits: np.ndarray
    n_stock_months: int
    n_ended: int


@dataclass(frozen=True)
class Traded:
    """All that a run's rules did, with each model's risk and each section's universe."""

    books: Sequence[Book]
    risks: Mapping[str, StoredRisk]
    universes: Mapping[ScoredCells, Universe]


def outputs_of(cells: ScoredCells) -> dict[str, str]:
    """What each strategy gives: "forecast", "signal" or "weight"."""
    return dict.fromkeys(cells.strategies, "forecast") | dict(cells.others)


def trade_all(
    forecasts: FinishedForecasts, scoring: Scoring, panel: RegroupedPanel, runner: Runner
) -> Traded:
    """Follow every rule on every strategy that suits it, and store the weights."""
    sections = forecasts.all_sections
    manifest = forecasts.manifest
    wanted: dict[str, set[str]] = defaultdict(set)
    for cells in sections:
        wanted[cells.model].update(cells.stored.months)
    arguments = {model: panel.arguments(manifest.models[model]) for model in wanted}
    with runner.stage("Modelling risk", len(wanted)):
        risks = {
            model: runner.submit(
                store_risk, months, scoring.missing_return, *arguments[model], work=1
            )
            for model, months in wanted.items()
        }
        universes = {cells: runner.submit(_universe, cells) for cells in sections}
        stored_risks = {model: runner.result(handle) for model, handle in risks.items()}

    places = create_weights(forecasts.folder, manifest, list(scoring.trading))
    jobs = [
        _Job(cells, strategy, name, rule, scoring.missing_return, place)
        for cells in sections
        for name, rule in scoring.trading.items()
        for strategy, output in outputs_of(cells).items()
        if output in SUITED_OUTPUTS[rule.rule]
        for place in [places.pop((cells.model, cells.split, strategy, name))]
    ]
    with runner.stage("Trading", len(jobs)):
        handles = [
            runner.submit(_trade, job, risks[job.cells.model], universes[job.cells], work=1)
            for job in jobs
        ]
        for place in places.values():
            place.write_none()
        books = [
            Book(job.cells, job.strategy, job.trading, *runner.result(handle))
            for job, handle in zip(jobs, handles, strict=True)
        ]
    return Traded(books, stored_risks, {c: runner.result(own) for c, own in universes.items()})


@dataclass(frozen=True)
class _Job:
    cells: ScoredCells
    strategy: str
    trading: str
    rule: Trading
    missing_return: float
    place: WeightsPlace


def _universe(cells: ScoredCells) -> Universe:
    stored = cells.stored
    common = []
    observed = []
    for rows in stored.batches():
        observed.append(~np.isnan(stored.read("realized", rows)))
        has_all = np.ones_like(observed[-1])
        for strategy in cells.strategies:
            has_all &= ~np.isnan(cells.forecast(strategy, rows))
        common.append(np.packbits(has_all, axis=1))
    earlier, last_year = np.split(np.vstack(observed), [-12])
    has_ended = earlier.any(axis=0) & ~last_year.any(axis=0)
    return Universe(np.vstack(common), int(earlier.sum()), int(has_ended.sum()))


def _trade(job: _Job, risk: StoredRisk, universe: Universe) -> tuple[dict[str, np.ndarray], str]:
    """One book's figures, or why there are none."""
    stored = job.cells.stored
    trader = Trader(job.rule, outputs_of(job.cells)[job.strategy], np.zeros(stored.n_assets))
    rows = []
    try:
        for start in range(0, len(stored.months), MONTHS_IN_CHUNK):
            months = slice(start, start + MONTHS_IN_CHUNK)
            outputs = job.cells.forecast(job.strategy, months)
            if job.strategy in job.cells.strategies:
                is_common = np.unpackbits(universe.common_bits[months], 1, stored.n_assets)
                outputs[is_common == 0] = np.nan
            weights = []
            for (market, realized, rate), own in zip(
                _months(stored, months, risk), outputs, strict=True
            ):
                trades = trader.trade(market, own)
                returns = np.nan_to_num(realized, nan=job.missing_return)
                is_ruined = trader.settle(trades, own, returns, rate)
                row = _accounts(trades, returns) | _sources(trades, market, own, realized, returns)
                rows.append(row | {"is_ruined": is_ruined})
                weights.append(trades.weights)
            job.place.write(start, np.array(weights))
    except (DataError, np.linalg.LinAlgError) as error:
        job.place.write_none()
        return {}, str(error)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}, ""


def _months(
    stored: StoredSplit, months: slice, risk: StoredRisk
) -> Iterator[tuple[Market, np.ndarray, float]]:
    """For each month: what was known before it, its returns, and its risk-free rate."""
    known = {name: stored.read(name, months) for name in PANEL_VARIABLES if name in stored.arrays}
    realized = stored.read("realized", months)
    rates = np.zeros(len(realized))
    if "risk_free" in stored.arrays:
        rates = np.nan_to_num(stored.read("risk_free", months))
    for row, time in enumerate(stored.months[months]):
        stocks, of_stocks = risk.read(time)
        variables = {name: values[row] for name, values in known.items()}
        market = Market(time=time, stocks=stocks, risk=of_stocks, **variables)
        yield market, realized[row], float(rates[row])


def _accounts(trades: Trades, returns: np.ndarray) -> dict[str, float]:
    gross = trades.weights @ returns
    return {
        "gross": gross,
        "net": gross - trades.cost_paid - trades.impact_paid,
        "traded": np.abs(trades.amounts).sum(),
        "leverage": np.abs(trades.weights).sum(),
        "predicted_volatility": np.sqrt(12 * trades.variance),
        "risk_correction": trades.risk_correction,
        "cost_paid": trades.cost_paid,
        "impact_paid": trades.impact_paid,
        "n_assets": int(np.count_nonzero(np.abs(trades.weights) > _NEGLIGIBLE)),
        "n_costs_missing": trades.n_costs_missing,
        "converged": trades.converged,
    }


def _sources(
    trades: Trades, market: Market, outputs: np.ndarray, realized: np.ndarray, returns: np.ndarray
) -> dict[str, float]:
    """What a month's result rests on, for the warnings."""
    stocks = np.flatnonzero(~np.isnan(outputs))
    weights = trades.weights
    # Against the mean, or a long position in any stocks would seem to rest on them.
    gains = weights * (returns - (returns[stocks].mean() if len(stocks) else 0))

    def gain_of_lowest(values: np.ndarray | None) -> float:
        if values is None or np.isnan(values[stocks]).all():
            return np.nan
        edge = np.nanquantile(values[stocks], SMALL_SHARE)
        return float(gains[stocks] @ (values[stocks] < edge))

    liquidity = market.daily_volume
    if liquidity is None and market.cost is not None:
        liquidity = -market.cost
    without_return = weights[np.isnan(realized)]
    sizes = np.zeros(0) if market.category is None else np.bincount(market.groups(stocks))
    return {
        "gain": gains.sum(),
        "gain_of_smallest": gain_of_lowest(market.market_cap),
        "gain_of_least_liquid": gain_of_lowest(liquidity),
        "n_missing": int(np.count_nonzero(np.abs(without_return) > _NEGLIGIBLE)),
        "net_weight_missing": without_return.sum(),
        "n_stocks": len(stocks),
        "n_wild": int(np.count_nonzero(np.abs(outputs) > WILD)),
        "n_alone": int(np.count_nonzero(sizes == 1)),
    }
