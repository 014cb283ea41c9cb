"""Calls into a strategy or a score, with what comes back checked against the contract."""

import os
import traceback
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from twopass.contract.data import Block, Month
from twopass.contract.options import Options
from twopass.contract.outputs import FORECAST, declared_output
from twopass.contract.scores import CrossSection, Score
from twopass.contract.status import Status
from twopass.contract.strategies import (
    Arrays,
    ForecastParts,
    PerAssetStrategy,
    PooledStrategy,
    Strategy,
)
from twopass.errors import FitError, StorageError, StrategyError, TooLargeError, TwopassError
from twopass.storage import redacted

# What ends one strategy's cells and lets the others go on.
STRATEGY_FAULTS = (FitError, StrategyError)
# The tests take the variance of squared errors, and so fourth powers.
DIVERGED = 1e70
_STORABLE = (
    "Only numbers and booleans can be stored: return a model's coefficients, or a code for each "
    "label, or write a PooledStrategy, whose fit may return anything."
)


class _FailedReadError(StorageError):
    """A fault of the storage, met while an author's function was running."""


@dataclass(frozen=True)
class Failure:
    """Why a fit or a forecast failed, in a form that any process can read."""

    message: str
    traceback: str = ""
    is_fit_error: bool = False
    is_too_large: bool = False

    @classmethod
    def of(cls, error: BaseException, context: str) -> "Failure":
        text = "".join(traceback.format_exception(error))
        kinds = isinstance(error, FitError), isinstance(error, TooLargeError)
        return cls(redacted(f"{context}: {error}"), redacted(text), *kinds)

    def at(self, window: str) -> "Failure":
        """The same failure, with the training window named first."""
        if self.message.startswith(window):
            return self
        return replace(self, message=f"{window}: {self.message}")

    def of_source(self, name: str) -> "Failure":
        """The failure of a strategy that combines the one that failed so, whose name is given."""
        return Failure(f"It combines {name!r}, which failed. {self.message}")

    def as_error(self) -> TwopassError:
        """The exception to raise, where there is no run to record the failure in."""
        if self.is_fit_error:
            return (TooLargeError if self.is_too_large else FitError)(self.message)
        error = StrategyError(self.message)
        error.add_note(self.traceback)
        return error


@contextmanager
def reading_on_demand() -> Iterator[None]:
    """Read data that an author's function has asked for. A failed read is no fault of theirs."""
    try:
        yield
    except StorageError as error:
        raise _FailedReadError(str(error)) from error


def call(strategy: Options, method: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call an author's function. What it raises becomes a `StrategyError` that says where."""
    try:
        return function(*args)
    except (FitError, _FailedReadError):
        raise
    except (Exception, SystemExit) as error:
        where = _where(strategy, method)
        if not isinstance(error, TwopassError):
            where += f" raised {type(error).__name__}"
            for frame in traceback.extract_tb(error.__traceback__)[1:2]:
                where += f" ({os.path.basename(frame.filename)}, line {frame.lineno})"
        raise StrategyError(f"{where}: {error}") from error


def call_for_arrays(
    strategy: Strategy,
    method: str,
    function: Callable[..., Any],
    *args: Any,
    assets: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Call a function that returns named arrays, and give read-only copies of them.

    With `assets`, each must have a row for each of those.
    """
    return _arrays(call(strategy, method, function, *args), strategy, method, assets)


def call_fit(strategy: PerAssetStrategy, block: Block, shared: Arrays) -> dict[str, np.ndarray]:
    """Fit a block, and return its arrays, which always include a `status`."""
    arrays = call_for_arrays(strategy, "fit", strategy.fit, block, shared, assets=block.assets)
    status = arrays.get("status", np.zeros(len(block.assets), dtype=np.int8))
    if status.ndim != 1 or status.dtype.kind not in "iu" or not np.isin(status, list(Status)).all():
        raise StrategyError(
            f"{_where(strategy, 'fit')} must give in 'status' one twopass.Status for each asset."
        )
    return arrays | {"status": status.astype(np.int8)}


def call_can_forecast(strategy: PerAssetStrategy, fitted: Arrays) -> np.ndarray:
    """Ask a strategy which of its kept assets get forecasts."""
    flags = np.asarray(call(strategy, "can_forecast", strategy.can_forecast, fitted))
    if flags.dtype != bool or flags.shape != fitted["status"].shape:
        raise StrategyError(
            f"{_where(strategy, 'can_forecast')} must give a boolean for each asset."
        )
    return flags


def call_finish(
    strategy: Strategy, method: str, finish: Callable[..., Any], totals: Arrays, shared: Arrays
) -> dict[str, np.ndarray]:
    """Finish a round, and return all the shared arrays as it leaves them."""
    result = call(strategy, method, finish, totals, dict(shared))
    removed = {k for k, v in result.items() if v is None} if isinstance(result, Mapping) else set()
    if removed:
        result = {name: values for name, values in result.items() if name not in removed}
    kept = {name: values for name, values in shared.items() if name not in removed}
    return kept | _arrays(result, strategy, method, None)


def call_forecast(
    strategy: Strategy, method: str, month: Month, *args: Any, n_latent: int
) -> dict[str, np.ndarray]:
    """Ask for one month's forecasts, and return them as named arrays with a row for each asset.

    There is always a `forecast`. A strategy that returns `ForecastParts` adds their names.
    """
    result = call(strategy, method, getattr(strategy, method), month, *args)
    where = _where(strategy, method)
    n = len(month.assets)

    def checked(value: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
        values = _numbers(value, f"{where}: {what}", month.assets).astype(float, copy=False)
        if values.shape != shape:
            raise StrategyError(
                f"{where} returned {what} of shape {values.shape}; {n} assets need {shape}."
            )
        return values

    outputs = {}
    if isinstance(result, ForecastParts):
        if (output := declared_output(strategy)) != FORECAST:
            raise StrategyError(f"{where} must return a plain array of {output}s, without parts.")
        outputs["intercept"] = checked(result.intercept, (n,), "an intercept")
        outputs["factor_part"] = checked(result.factor_part, (n,), "a factor_part")
        loadings = checked(result.loadings, (n, n_latent or len(month.factor_names)), "loadings")
        # Loadings that have diverged lose their score, and not the forecasts.
        outputs["loadings"] = np.where(np.abs(loadings) <= DIVERGED, loadings, np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            result = outputs["intercept"] + outputs["factor_part"]
    forecast = checked(result, (n,), "a forecast")
    bad = np.abs(forecast) > DIVERGED
    if isinstance(strategy, PerAssetStrategy):
        bad |= np.isnan(forecast)
    if bad.any():
        advice = "Forecasts must be finite; a per-asset fit leaves assets out through 'status'."
        if np.isfinite(forecast[bad][0]):
            advice = "The fit has diverged: the errors of such a forecast overflow."
        raise StrategyError(
            f"{where} returned {forecast[bad][0]} for the asset {month.assets[bad][0]!r} in "
            f"{month.time}. {advice}"
        )
    return {"forecast": forecast, **outputs}


def call_for_terms(
    strategy: Strategy, month: Month, fitted: Arrays, shared: Arrays
) -> dict[str, float]:
    """Ask for the terms of one asset's forecast. A pooled fit's arrays are all `shared`."""
    arguments: tuple[Any, ...]
    if isinstance(strategy, PerAssetStrategy):
        arguments = strategy.forecast_terms, month, fitted, shared
    elif isinstance(strategy, PooledStrategy):
        arguments = strategy.forecast_terms, month, shared
    else:
        return {}
    arrays = call_for_arrays(strategy, "forecast_terms", *arguments, assets=month.assets)
    return {name: float(np.sum(values)) for name, values in arrays.items()}


def call_measure(score: Score, month: CrossSection) -> dict[str, float]:
    """Ask a score for one month's numbers, and return one for each of its columns."""
    result = call(score, "measure", score.measure, month)
    where = _where(score, "measure")
    columns = list(score.columns)
    if not isinstance(result, Mapping) and len(columns) == 1:
        result = {columns[0]: result}
    if not isinstance(result, Mapping) or set(result) != set(columns):
        given = list(result) if isinstance(result, Mapping) else f"a {type(result).__name__}"
        raise StrategyError(
            f"{where} must return a dict with its `columns`, {columns}, but it gave {given}."
        )
    numbers = {}
    for name, value in result.items():
        if isinstance(value, Sized) and getattr(value, "ndim", None) != 0:
            shape = getattr(value, "shape", (len(value),))
            raise StrategyError(
                f"{where} must give one number for {name!r}, but it gave a "
                f"{type(value).__name__} of shape {shape}. Summarise the month's stocks, as by "
                "their mean."
            )
        number = np.asarray(np.ma.filled(value, np.nan) if np.ma.isMaskedArray(value) else value)
        if number.dtype.kind not in "biuf" or abs(float(number)) > DIVERGED:
            raise StrategyError(
                f"{where} must give a finite number for {name!r}, or NaN to leave the month out, "
                f"but it gave {value!r}."
            )
        numbers[name] = float(number)
    return numbers


def storable(fitted: Any) -> dict[str, np.ndarray]:
    """The arrays and numbers in what a pooled fit returned. Only a dict has any."""
    if not isinstance(fitted, Mapping):
        return {}
    numbers = np.ndarray | np.number | int | float
    arrays = {str(k): np.asarray(v) for k, v in fitted.items() if isinstance(v, numbers)}
    return {name: values for name, values in arrays.items() if values.dtype.kind in "biuf"}


def _arrays(
    result: Any, strategy: Strategy, method: str, assets: np.ndarray | None
) -> dict[str, np.ndarray]:
    where = _where(strategy, method)
    if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
        raise StrategyError(
            f"{where} must return a dict of named arrays, not {type(result).__name__}."
        )
    arrays = {}
    for name, value in result.items():
        arrays[name] = values = np.array(_numbers(value, f"{where}: {name!r}", assets))
        values.flags.writeable = False
        if assets is not None and values.shape[:1] != assets.shape:
            raise StrategyError(
                f"{where} returned {name!r} of shape {values.shape}. Its first axis must be the "
                f"block's {len(assets)} assets."
            )
        dims = strategy.dimensions.get(name)
        if dims is not None and len(dims) != values.ndim:
            raise StrategyError(f"{where} returned {name!r} of shape {values.shape}, not {dims}.")
    return arrays


def _numbers(value: Any, what: str, assets: np.ndarray | None) -> np.ndarray:
    """The value as an array of numbers, whose labels, if it has any, are the assets'."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    labels = _labels(value)
    comparable = labels is not None and assets is not None and len(labels) == len(assets)
    if comparable and not np.array_equal(np.asarray(labels), np.asarray(assets)):
        raise StrategyError(f"{what} has labels other than the given assets, in their order.")
    try:
        values = np.asarray(np.ma.filled(value, np.nan) if np.ma.isMaskedArray(value) else value)
    except (TypeError, ValueError) as error:
        raise StrategyError(f"{what} is not an array of numbers: {error} {_STORABLE}") from None
    if values.dtype.kind not in "biuf":
        raise StrategyError(
            f"{what} must hold real numbers, not {type(value).__name__} of {values.dtype}. "
            + _STORABLE
        )
    return values


def _labels(value: Any) -> pd.Index | None:
    if isinstance(value, xr.DataArray) and value.ndim:
        return value.indexes.get(value.dims[0])
    if isinstance(value, pd.Series | pd.DataFrame):
        return None if value.index.equals(pd.RangeIndex(len(value))) else value.index
    return None


def _where(strategy: Options, method: str) -> str:
    return f"{type(strategy).__name__}.{method}"
