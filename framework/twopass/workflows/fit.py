"""One fit on all that is known, and next month's forecast from it."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twopass.compute.runner import active_runner
from twopass.contract.status import describe_status, is_kept
from twopass.contract.strategies import DerivedStrategy, OutsideStrategy, Strategy
from twopass.engine.blocks import BlockedPanel, PanelLike
from twopass.engine.driver import Driver, driving
from twopass.engine.fit_tables import tabulate
from twopass.engine.forecasting.stage import BlockForecasts
from twopass.engine.forecasting.totals import ForecastTotals, totals_of
from twopass.engine.planning.jobs import Job, jobs_behind
from twopass.engine.planning.plan import Plan
from twopass.engine.planning.splits import Model, Refit
from twopass.errors import DataError, SettingsError, TwopassWarning
from twopass.panel.schema import months_of
from twopass.plugins.fit_warnings import quote_warnings
from twopass.plugins.registry import StrategyLike, resolve
from twopass.results.fit import Fit
from twopass.results.stored_fits import make_fit
from twopass.run_folder.forecasts import WILD
from twopass.scoring.trading.settings import Trading
from twopass.workflows.describe import describe_entry
from twopass.workflows.next_weights import Holdings, NextTrades

_log = logging.getLogger("twopass")


def fit(
    panel: PanelLike,
    strategy: StrategyLike,
    *,
    model: Model | Mapping[str, Any] | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a strategy on all the panel's months, but for a last row that awaits its forecast.

    It uses the active Dask client if there is one, and otherwise starts no processes.

    Args:
        panel: A panel, sliced to the training window; or a store's path.
        strategy: A name, an object, "file.py:Class", or a dict of options with the key "use".
        model: The variables to use. By default, all.
        chunk_size: Assets in a task. By default, the store's chunks, or 256.
        progress: Show a progress bar on standard error.

    Examples:
        >>> panel, _ = twopass.simulate_panel(n_assets=40)
        >>> fit(panel.sel(time=slice("2009-12")), "time-invariant").train
        ('1990-01', '2009-12')
    """
    name, strategy = resolve(strategy)
    if isinstance(strategy, DerivedStrategy | OutsideStrategy):
        raise SettingsError(f"{name!r} combines or reads other forecasts, and has no fit.")
    blocks = BlockedPanel(panel, chunk_size)
    refit = Refit(range(blocks.n_complete), range(0))
    with _fitted(name, strategy, blocks, model, refit, progress) as driver:
        driver.diagnose()
        (cell,) = driver.cells
        found = tabulate(driver, [cell])[cell.name]
    for note in found.notes():
        _log.info("%s: %s", name, note)
    for problem in found.problems:
        warnings.warn(f"{name}: {problem}", TwopassWarning, stacklevel=2)
    if not isinstance(job := driver.settled(cell.forecasters[0]), Job):
        raise SettingsError(f"{name!r} chose a combination of other forecasts, which has no fit.")
    offered = {
        table: frames[0].drop(columns="train_end")
        for table, frames in found.frames.items()
        if table != "selection"
    }
    return make_fit(
        name,
        strategy=describe_entry(next(e for e in cell.entry.family() if e.plugin is job.plugin)),
        variables=job.variables,
        window=blocks.common.isel(time=refit.train).assign_coords(asset=blocks.panel["asset"]),
        fits=driver.fits,
        keys=driver.keys_of(job, diagnosed=True),
        chunk_size=blocks.chunk_size,
        tables=offered,
    )


def forecast(
    panel: PanelLike,
    strategy: StrategyLike,
    *,
    model: Model | Mapping[str, Any] | None = None,
    window: int | None = None,
    trading: Trading | Mapping[str, Any] | None = None,
    holdings: Holdings | None = None,
    risk_correction: float | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Fit on all that is known, and forecast next month, as a backtest would have.

    Args:
        panel: A panel or a store's path. Its last row holds what is known in advance of next
            month, with NaN for the factors and returns. An import keeps such a row.
        strategy: As for `fit`. A derived one names installed strategies in `of`.
        model: The variables to use. By default, all.
        window: Train on the last so many months only.
        trading: A rule, whose weights for next month are then added.
        holdings: For the rule, the present weights: a file with the columns `asset` and `weight`,
            or a dict or a Series by asset. By default, nothing is held.
        risk_correction: For the rule "optimal", the last value of that column in a backtest's
            `trading_returns`. The target is divided by it.
        chunk_size: Assets in a task. By default, the store's chunks, or 256.
        progress: Show a progress bar on standard error.

    Returns:
        A row for each asset that gets a forecast: `time`, `asset` and `forecast`, the expected
        excess return as a decimal. Where the strategy gives them, also its parts `intercept`
        and `factor_part`, and `loading_<factor>`; latent factors are named `latent_1` and so on.
        A `TwopassWarning` names any forecasts beyond 10% a month in size. A strategy that
        gives a signal or weights has the column `signal` or `weight` in place of `forecast`.
        With `trading` there are also `held`, `weight` and `trade`, which is their difference, and
        a row for each holding.

    Examples:
        >>> forecast("panel.zarr", "hierarchical").nlargest(10, "forecast")  # doctest: +SKIP
    """
    blocks = BlockedPanel(panel, chunk_size)
    months = months_of(blocks.panel)
    known = blocks.n_complete
    if known == len(months):
        raise DataError(
            f"The panel ends with {months[-1]}, whose factors are known. A forecast needs a row "
            f"for {months[-1] + np.timedelta64(1, 'M')} with the instruments and characteristics "
            "known in advance, and "
            "NaN for the factors and returns. An import keeps it, or its audit says why not."
        )
    if window is not None and not 1 <= window <= known:
        raise SettingsError(
            f"window must lie between 1 and {known}, the months known; not {window}."
        )
    refit = Refit(range(known - (window or known), known), range(known, known + 1))
    name, strategy = resolve(strategy)
    trades = NextTrades.of(blocks, trading, holdings, risk_correction)
    with _fitted(name, strategy, blocks, model, refit, progress) as driver:
        rows = _forecast_rows(name, driver)
        return rows if trades is None else trades.added_to(rows, driver)


def _forecast_rows(name: str, driver: Driver) -> pd.DataFrame:
    (outcome,) = driver.forecast([(driver.cells, partial(_next_month, name))])
    if outcome.failures:
        raise outcome.failures[name].as_error()
    parts: list[_NextMonth] = outcome.total
    if not (filled := [part.rows for part in parts if len(part.rows)]):
        month = months_of(driver.panel.panel)[-1]
        raise DataError(f"No kept asset is eligible and has its characteristics in {month}.")
    _report_trimming(name, driver, np.concatenate([part.forecastable for part in parts]))
    totals = sum((part.totals for part in parts[1:]), parts[0].totals)
    if totals.n_wild:
        message = f"{_wild_message(name, totals)} {driver.cells[0].entry.advice}"
        warnings.warn(message.strip(), TwopassWarning, stacklevel=3)
    return pd.concat(filled, ignore_index=True)


@dataclass(frozen=True)
class _NextMonth:
    """One block's forecasts for next month, and which of its assets could have had one."""

    rows: pd.DataFrame
    totals: ForecastTotals
    forecastable: np.ndarray


@contextmanager
def _fitted(
    name: str, strategy: Strategy, blocks: BlockedPanel, model: Any, refit: Refit, progress: bool
) -> Iterator[Driver]:
    """Fit one strategy on one window, and yield the driver. A failure is raised, not recorded."""
    if not refit.train:
        raise DataError("The panel has no month with factors to train on.")
    models = {"model": Model._of(model or {}, "model")}
    plan = Plan(blocks.panel, {name: strategy}, {"window": refit}, models, unlisted=True)
    with driving(plan, blocks, active_runner(progress=progress)) as driver:
        driver.fit()
        if failure := driver.failure_of(driver.cells[0]):
            raise failure.as_error()
        for note in plan.outside_notes():
            _log.info("%s", note)
        for message in filter(None, [*plan.outside_warnings(), _fit_warning(name, driver)]):
            warnings.warn(message, TwopassWarning, stacklevel=4)
        yield driver


def _fit_warning(name: str, driver: Driver) -> str:
    """Which fits did not converge, and what they and any candidates warned of."""
    records = [driver.fits.read_record(job.key) for job in _jobs(driver)]
    sentences = []
    for record in records:
        if not record.converged:
            limit = f" in {record.iterations} iterations" if record.iterations else ""
            sentences.append(f"{name} did not converge{limit}.")
    trials = driver.trial_jobs(driver.cells[0].forecasters[0])
    records += [driver.fits.read_record(job.key) for job in trials]
    sentences.append(quote_warnings(name, (text for own in records for text in own.warnings)))
    return " ".join(sentences).strip()


def _jobs(driver: Driver) -> Iterator[Job]:
    return jobs_behind(driver.settled(driver.cells[0].forecasters[0]))  # type: ignore[arg-type]


def _next_month(name: str, block: BlockForecasts) -> list[_NextMonth]:
    """One block's result, in a list so that the blocks add up."""
    if name not in block.pieces:  # it failed
        return []
    (made,) = block.pieces[name]
    (stint,) = block.stints[name]
    sample = block.sample
    rows = pd.DataFrame({"time": str(sample.time[-1]), "asset": sample.assets})
    output = stint.forecaster.output
    rows[output] = made.get("forecast")[0]
    if "loadings" in made.outputs:
        latent = [f"latent_{k + 1}" for k in range(stint.forecaster.n_latent)]
        factors = latent or stint.forecaster.variables.factors
        rows["intercept"] = made.outputs["intercept"][0]
        rows["factor_part"] = made.outputs["factor_part"][0]
        rows[[f"loading_{factor}" for factor in factors]] = made.outputs["loadings"][0]
    totals = totals_of(block, name, stint.rows)
    return [_NextMonth(rows.dropna(subset=output), totals, sample.forecastable[-1])]


def _report_trimming(name: str, driver: Driver, forecastable: np.ndarray) -> None:
    for job in _jobs(driver):
        status = driver.fits.read_record(job.key).status[forecastable]
        if job.is_per_asset and not is_kept(status).all():
            _log.info(
                "%s forecasts only the assets that it keeps: %s. See min_months and max_condition.",
                name,
                describe_status(status),
            )


def _wild_message(name: str, totals: ForecastTotals) -> str:
    largest = []
    for wild in totals.wildest[:3]:
        cause = f" ({wild.term_value:.0%} from {wild.term})" if wild.term else ""
        largest.append(f"{wild.asset} {wild.forecast:.0%}{cause}")
    return (
        f"Wild forecasts: {totals.n_wild:,} of the {totals.n_forecasts:,} forecasts of {name} "
        f"({totals.n_wild / totals.n_forecasts:.1%}) for {totals.wildest[0].time} exceed "
        f"{WILD:.0%} a month in size. The largest: {', '.join(largest)}."
    )
