"""Some assets' forecasts over some months, and how a forecaster makes them from stored fits."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from twopass.compute.memory import ProcessCache
from twopass.contract.outputs import WEIGHT
from twopass.contract.status import is_kept
from twopass.contract.strategies import Arrays, PerAssetStrategy
from twopass.engine.planning.jobs import Combination, Forecaster, Job
from twopass.engine.sample import Sample, rows_of
from twopass.errors import StrategyError
from twopass.plugins.calls import (
    STRATEGY_FAULTS,
    Failure,
    call_can_forecast,
    call_for_terms,
    call_forecast,
)
from twopass.run_folder.fit_store import Fits, Record, ZarrFits

_ROUNDING = 1e-4  # of the largest forecast; a strategy may compute in single precision
_records: ProcessCache[Record] = ProcessCache(most_bytes=2**26)


@dataclass(frozen=True)
class Forecasts:
    """A strategy's outputs for some months and assets, as named arrays.

    Attributes:
        rows: The months, as rows of the panel.
        outputs: Arrays whose first two axes are the month and the asset, with NaN where there is
            no value. Their names are those that `call_forecast` gives.
    """

    rows: range
    n_assets: int
    outputs: dict[str, np.ndarray] = field(default_factory=dict)

    def get(self, name: str) -> np.ndarray:
        """One (month, asset) output, which is all NaN if the strategy does not give it."""
        if name in self.outputs:
            return self.outputs[name]
        return np.full((len(self.rows), self.n_assets), np.nan)

    def put(self, row: int, assets: np.ndarray, outputs: Arrays) -> None:
        """Record one month's outputs for the assets at these positions."""
        for name, values in outputs.items():
            if name not in self.outputs:
                shape = (len(self.rows), self.n_assets, *values.shape[1:])
                self.outputs[name] = np.full(shape, np.nan)
            self.outputs[name][row - self.rows.start, assets] = values

    def by_asset(self, assets: slice) -> Arrays:
        """Some assets' outputs with the assets as the first axis, as a store of fits wants them."""
        outputs = {"forecast": self.get("forecast"), **self.outputs}
        return {name: values[:, assets].swapaxes(0, 1) for name, values in outputs.items()}

    def explained(self, factors: np.ndarray) -> np.ndarray:
        """b_t'f_t, from all the panel's realised factors. No strategy has seen those."""
        loadings = self.outputs.get("loadings")
        if loadings is None or not loadings.shape[2]:
            return np.full((len(self.rows), self.n_assets), np.nan)
        return np.einsum("tik,tk->ti", loadings, factors[self.rows])


class Term(NamedTuple):
    """One of the named terms that add up to a forecast."""

    name: str = ""
    value: float = np.nan


class BlockForecaster:
    """Makes one block's forecasts, each only once."""

    def __init__(self, sample: Sample, fits: Fits, block: int) -> None:
        self._sample = sample
        self._fits = fits
        self._block = block
        self._place = fits.location if isinstance(fits, ZarrFits) else None
        self._made: dict[tuple[str, range], Forecasts | Failure] = {}
        self._tried_in_parts: set[str] = set()  # the digests of strategies

    def forecasts(self, forecaster: Forecaster, rows: range) -> Forecasts | Failure:
        """The forecaster's outputs for these rows of the panel, or why there are none."""
        if (key := (forecaster.key, rows)) not in self._made:
            try:
                self._made[key] = self._make(forecaster, rows)
            except STRATEGY_FAULTS as error:
                self._made[key] = Failure.of(error, f"{forecaster.window}, forecasting")
        return self._made[key]

    def largest_term(self, forecaster: Forecaster, row: int, asset: int) -> Term:
        """The term that weighs most in one forecast. It has no name if the strategy gives none."""
        if not isinstance(forecaster, Job) or forecaster.stores_forecasts:
            return Term()
        assets = np.array([asset])
        shared, fitted = self._fit_of(forecaster)
        month = self._sample.month(row, assets)
        with forecaster.plugin.running() as strategy:
            found = call_for_terms(strategy, month, rows_of(fitted, assets), shared)
        terms = [Term(name, value) for name, value in found.items()]
        return max(terms, key=lambda term: abs(term.value), default=Term())

    def _make(self, forecaster: Forecaster, rows: range) -> Forecasts | Failure:
        made = Forecasts(rows, len(self._sample.assets))
        if isinstance(forecaster, Combination):
            return self._combine(forecaster, made)
        assert isinstance(forecaster, Job)
        if forecaster.stores_forecasts:
            return self._stored(forecaster, made)
        if isinstance(forecaster.plugin.strategy, PerAssetStrategy):
            return self._per_asset(forecaster, made)
        return self._from_shared_arrays(forecaster, made)

    def _fit_of(self, job: Job) -> tuple[Arrays, Arrays]:
        """The fit's shared arrays, and this block's arrays, of which there may be none."""
        if (record := _records.get(place := (self._place, job.key))) is None:
            record = self._fits.read_record(job.key)
            # Every block needs it, and none needs its arrays over all assets.
            record = replace(record, status=np.zeros(0), months=np.zeros(0))
            if self._place is not None:
                _records.offer(place, record, sum(own.nbytes for own in record.shared.values()))
        record = replace(record, shared=dict(record.shared))  # a strategy might add to it
        if job.grain is not None:
            return record.shared, {"status": np.zeros(len(self._sample.assets), dtype=np.int8)}
        if self._block not in record.blocks:
            return record.shared, {}
        return record.shared, self._fits.read_fitted(job.key, job.assets_key, record, self._block)

    def _per_asset(self, job: Job, made: Forecasts) -> Forecasts:
        shared, fitted = self._fit_of(job)
        if not fitted:
            return made
        kept = is_kept(fitted["status"])
        assets = np.zeros(0, dtype=np.intp)
        own = fitted
        with job.plugin.running() as strategy:
            kept[kept] = call_can_forecast(strategy, rows_of(fitted, np.flatnonzero(kept)))
            for row in made.rows:
                assets_before = assets
                assets = np.flatnonzero(kept & self._sample.forecastable[row])
                if not np.array_equal(assets_before, assets):
                    own = rows_of(fitted, assets)
                if assets.size:
                    arguments = self._sample.month(row, assets), own, shared
                    found = call_forecast(strategy, "forecast", *arguments, n_latent=job.n_latent)
                    made.put(row, assets, found)
        return made

    def _from_shared_arrays(self, job: Job, made: Forecasts) -> Forecasts:
        """The forecasts of a pooled strategy that was fitted from shared sums."""
        shared, _ = self._fit_of(job)
        with job.plugin.running() as strategy:
            for row in made.rows:
                if (assets := np.flatnonzero(self._sample.forecastable[row])).size:
                    arguments = self._sample.month(row, assets), shared
                    found = call_forecast(strategy, "forecast", *arguments, n_latent=job.n_latent)
                    made.put(row, assets, found)
                    if assets.size > 1 and job.plugin.digest not in self._tried_in_parts:
                        self._tried_in_parts.add(job.plugin.digest)
                        self._require_same_in_parts(job, row, assets, found["forecast"])
        return made

    def _require_same_in_parts(
        self, job: Job, row: int, assets: np.ndarray, together: np.ndarray
    ) -> None:
        """Refuse forecasts that depend on which other assets are in the block."""
        half = assets.size // 2
        arguments = self._sample.month(row, assets[half:]), self._fit_of(job)[0]
        with job.plugin.running() as strategy:
            apart = call_forecast(strategy, "forecast", *arguments, n_latent=job.n_latent)
        tolerance = _ROUNDING * np.abs(np.nan_to_num(together)).max()
        if not np.allclose(apart["forecast"], together[half:], atol=tolerance, equal_nan=True):
            raise StrategyError(
                f"{type(strategy).__name__}.forecast depends on the month's other assets. With "
                "shared sums it sees one block of assets at a time, so it cannot centre or rank "
                "them. Take such means from the fit, or remove shared_sums."
            )

    def _stored(self, job: Job, made: Forecasts) -> Forecasts:
        """The forecasts that a pooled or outside strategy stored when it was fitted."""
        months = slice(made.rows.start - job.test.start, made.rows.stop - job.test.start)
        for name, values in self._fits.read_block(job.key, self._block).items():
            made.outputs[name] = values.swapaxes(0, 1)[months].copy()
        # Outside numbers may cover assets that are not eligible. Weights are held all the same.
        if job.output != WEIGHT:
            made.outputs["forecast"][~self._sample.forecastable[made.rows]] = np.nan
        return made

    def _combine(self, combination: Combination, made: Forecasts) -> Forecasts | Failure:
        inputs = []
        for name, source in combination.sources:
            if isinstance(given := self.forecasts(source, made.rows), Failure):
                return given.of_source(name)
            inputs.append(given.get("forecast"))
        with combination.plugin.running() as strategy:
            for row, values in zip(made.rows, np.stack(inputs, axis=-1), strict=True):
                if (assets := np.flatnonzero(~np.isnan(values).any(axis=1))).size:
                    arguments = self._sample.month(row, assets), values[assets]
                    found = call_forecast(
                        strategy, "combine", *arguments, n_latent=combination.n_latent
                    )
                    made.put(row, assets, found)
        return made
