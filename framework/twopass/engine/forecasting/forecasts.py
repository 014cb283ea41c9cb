"""Some assets' forecasts over some months, and how a forecaster makes them from stored fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from twopass.contract.status import is_kept
from twopass.contract.strategies import Arrays, ForecastParts
from twopass.engine.planning.jobs import Combination, Forecaster, Job
from twopass.engine.sample import Sample, rows_of
from twopass.plugins.calls import (
    DIVERGED,
    STRATEGY_FAULTS,
    Failure,
    call_can_forecast,
    call_for_arrays,
    call_forecast,
)
from twopass.run_folder.fit_store import Fits


@dataclass
class Forecasts:
    """Arrays of (month, asset), with NaN where there is none. `rows` are the panel's."""

    rows: range
    forecast: np.ndarray
    intercept: np.ndarray
    factor_part: np.ndarray
    loadings: np.ndarray | None = None  # (month, asset, factor)

    @classmethod
    def empty(cls, rows: range, n_assets: int) -> "Forecasts":
        return cls(rows, *np.full((3, len(rows), n_assets), np.nan))

    def put(
        self, row: int, assets: np.ndarray, values: np.ndarray, parts: ForecastParts | None
    ) -> None:
        place = row - self.rows.start, assets
        self.forecast[place] = values
        if parts is not None:
            if self.loadings is None:
                self.loadings = np.full((*self.forecast.shape, parts.loadings.shape[1]), np.nan)
            self.intercept[place], self.factor_part[place] = parts.intercept, parts.factor_part
            # Loadings that have diverged lose their score, and not the forecasts.
            self.loadings[place] = np.where(
                np.abs(parts.loadings) <= DIVERGED, parts.loadings, np.nan
            )

    def by_asset(self, assets: slice) -> Arrays:
        """For a store of fits, with the assets first."""
        names = ["forecast"] + ["intercept", "factor_part", "loadings"] * (
            self.loadings is not None
        )
        return {name: getattr(self, name)[:, assets].swapaxes(0, 1) for name in names}

    def explained(self, factors: np.ndarray) -> np.ndarray:
        """b_t'f_t, from all the panel's realised factors. No strategy has seen those."""
        if self.loadings is None or not self.loadings.shape[2]:
            return np.full(self.forecast.shape, np.nan)
        return np.einsum("tik,tk->ti", self.loadings, factors[self.rows])


class BlockForecaster:
    """Makes one block's forecasts, each only once."""

    def __init__(self, sample: Sample, fits: Fits, block: int) -> None:
        self._sample, self._fits, self._block = sample, fits, block
        self._made: dict[tuple[str, range], Forecasts | Failure] = {}

    def forecasts(self, forecaster: Forecaster, rows: range) -> Forecasts | Failure:
        if (key := (forecaster.key, rows)) not in self._made:
            try:
                self._made[key] = self._make(forecaster, rows)
            except STRATEGY_FAULTS as error:
                self._made[key] = Failure.of(error, f"{forecaster.window}, forecasting")
        return self._made[key]

    def largest_term(self, forecaster: Forecaster, row: int, asset: int) -> tuple[str, float]:
        """The name and value of the term that weighs most in a forecast, if the strategy tells."""
        terms: Arrays = {}
        if isinstance(forecaster, Job) and forecaster.is_per_asset:
            assets = np.array([asset])
            shared, fitted = self._fit_of(forecaster)
            month, own = self._sample.month(row, assets), rows_of(fitted, assets)
            with forecaster.plugin.running() as strategy:
                arguments = strategy.forecast_terms, month, own, shared
                terms = call_for_arrays(strategy, "forecast_terms", *arguments, assets=month.assets)
        values = [(name, float(np.sum(term))) for name, term in terms.items()]
        return max(values, key=lambda term: abs(term[1]), default=("", np.nan))

    def _make(self, forecaster: Forecaster, rows: range) -> Forecasts | Failure:
        made = Forecasts.empty(rows, len(self._sample.assets))
        if isinstance(forecaster, Combination):
            return self._combine(forecaster, made)
        assert isinstance(forecaster, Job)
        return (
            self._per_asset(forecaster, made)
            if forecaster.is_per_asset
            else self._stored(forecaster, made)
        )

    def _fit_of(self, job: Job) -> tuple[Arrays, Any]:
        record = self._fits.read_record(job.key)
        if self._block not in record.blocks:
            return record.shared, None
        return record.shared, self._fits.read_fitted(job.key, job.assets_key, record, self._block)

    def _per_asset(self, job: Job, made: Forecasts) -> Forecasts:
        shared, fitted = self._fit_of(job)
        if fitted is None:
            return made
        kept, assets, own = is_kept(fitted["status"]), np.zeros(0, dtype=np.intp), fitted
        with job.plugin.running() as strategy:
            kept[kept] = call_can_forecast(strategy, rows_of(fitted, np.flatnonzero(kept)))
            for row in made.rows:
                before, assets = assets, np.flatnonzero(kept & self._sample.forecastable[row])
                if not np.array_equal(before, assets):
                    own = rows_of(fitted, assets)
                if assets.size:
                    arguments = self._sample.month(row, assets), own, shared
                    found = call_forecast(strategy, "forecast", *arguments, n_latent=job.n_latent)
                    made.put(row, assets, *found)
        return made

    def _stored(self, job: Job, made: Forecasts) -> Forecasts:
        months = slice(made.rows.start - job.test.start, made.rows.stop - job.test.start)
        for name, values in self._fits.read_block(job.key, self._block).items():
            setattr(made, name, values.swapaxes(0, 1)[months].copy())
        made.forecast[~self._sample.forecastable[made.rows]] = np.nan  # for outside forecasts
        return made

    def _combine(self, combination: Combination, made: Forecasts) -> Forecasts | Failure:
        inputs = []
        for name, source in combination.sources:
            if isinstance(given := self.forecasts(source, made.rows), Failure):
                return Failure(f"It combines {name!r}, which failed. {given.message}")
            inputs.append(given.forecast)
        with combination.plugin.running() as strategy:
            for row, values in zip(made.rows, np.stack(inputs, axis=-1), strict=True):
                if (assets := np.flatnonzero(~np.isnan(values).any(axis=1))).size:
                    arguments = self._sample.month(row, assets), values[assets]
                    found = call_forecast(
                        strategy, "combine", *arguments, n_latent=combination.n_latent
                    )
                    made.put(row, assets, *found)
        return made
