"""Seeded, unbalanced panels from the paper's model, with the parameters that made them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from twopass.errors import SettingsError
from twopass.panel.schema import conform

_PERSISTENCE = 0.9
_FACTOR_SD = 0.04
_MISSING_SHARE = 0.01
_MARKET_CAP_PERSISTENCE = 0.98
_MEDIAN_LOG_CAP = 6  # of a market value in millions
_MEDIAN_COST = 0.002
_DAILY_TURNOVER = 0.005
_INSTRUMENT_SLOPE = 0.5
_CHARACTERISTIC_SLOPE = 1.5


@dataclass(frozen=True)
class _Premia:
    """The coefficients of the risk premia on the terms: a constant, then the instruments.

    Attributes:
        factor_means: (factor, term), the paper's F, which gives the factors' conditional means.
        nu: (factor, term), the paper's N, by which the premia exceed those means.
    """

    factor_means: np.ndarray
    nu: np.ndarray


@dataclass(frozen=True)
class _Loadings:
    """The coefficients of each asset's loadings on the factors.

    Attributes:
        on_terms: (asset, factor, term), on a constant and the instruments.
        on_characteristics: (asset, factor, characteristic), on the asset's own characteristics.
    """

    on_terms: np.ndarray
    on_characteristics: np.ndarray


def simulate_panel(
    *,
    n_assets: int = 200,
    n_months: int = 360,
    n_factors: int = 3,
    n_instruments: int = 2,
    n_characteristics: int = 2,
    time_varying_share: float = 0.6,
    noise: float = 0.08,
    correlation: float = 0.0,
    constant_premia: bool = False,
    balanced: bool = False,
    costs: bool = False,
    start: Any = "1990-01",
    seed: int = 0,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Draw a panel in which `R = b' N Z + b' f + e`, so that no arbitrage holds.

    Instruments and characteristics are persistent; the latter are ranked within each month.

    Args:
        n_assets: Number of assets.
        n_months: Number of months.
        n_factors: K, at least 1.
        n_instruments: p, which may be 0.
        n_characteristics: q, which may be 0.
        time_varying_share: Share of assets with one instrument and one characteristic in their
            loadings. The others have constant loadings.
        noise: Standard deviation of e, in decimal returns a month.
        correlation: Assets k and l have errors with correlation `correlation ** abs(k - l)`.
        constant_premia: Make F and N constant over time.
        balanced: Observe every asset in every month. Otherwise assets list late, leave early
            and lack 1% of their returns.
        costs: Add `cost` and `daily_volume`, which change no other number. Small assets trade
            less and cost more, and the median cost is about 0.2%.
        start: The first month, as YYYY-MM or as a date or period in it.
        seed: The same seed gives the same panel.

    Returns:
        The panel, and the truth: `F`, `N` and `Lambda` (factor, term), `B` (asset, factor, term),
        `G` (asset, factor, characteristic), `premia` (time, factor) and `expected_returns`
        (time, asset). The terms are a constant and the instruments as they are stored.

    Examples:
        >>> panel, truth = simulate_panel(n_assets=40, n_months=120)
        >>> panel["returns"].shape
        (120, 40)
    """
    if min(n_assets, n_months, n_factors) < 1 or min(n_instruments, n_characteristics) < 0:
        raise SettingsError("A simulated panel needs at least one asset, month and factor.")
    if not -1 < correlation < 1:
        raise SettingsError(f"correlation must lie between -1 and 1, not {correlation}.")
    rng = np.random.default_rng(seed)
    instruments = _autoregression(rng, (n_months, n_instruments), _PERSISTENCE)
    terms = np.column_stack([np.ones(n_months), instruments])
    listed = _listings(rng, n_months, n_assets, balanced)
    characteristics = _ranked_characteristics(rng, listed, n_characteristics)

    true_premia = _draw_premia(rng, n_factors, n_instruments, constant_premia)
    means = true_premia.factor_means
    nu = true_premia.nu
    true_loadings = _draw_loadings(
        rng, n_assets, n_factors, n_instruments, n_characteristics, time_varying_share
    )
    loadings = np.einsum("ts,iks->tik", terms, true_loadings.on_terms)
    loadings += np.einsum("tim,ikm->tik", characteristics, true_loadings.on_characteristics)
    factors = terms @ means.T + _FACTOR_SD * rng.standard_normal((n_months, n_factors))
    premia = terms @ (means + nu).T
    errors = noise * _autoregression(rng, (n_assets, n_months), correlation).T
    returns = np.einsum("tik,tk->ti", loadings, terms @ nu.T + factors) + errors
    is_gap = rng.random(listed.shape) < _MISSING_SHARE
    observed = listed if balanced else listed & ~is_gap
    mean_log_cap = rng.normal(_MEDIAN_LOG_CAP, 1.5, n_assets)
    log_cap = mean_log_cap + 0.5 * _autoregression(rng, listed.shape, _MARKET_CAP_PERSISTENCE)

    coords = {
        "time": pd.date_range(_first_day(start), periods=n_months, freq="MS"),
        "asset": [f"a{i + 1:0{len(str(n_assets))}}" for i in range(n_assets)],
        "factor": [f"f{k + 1}" for k in range(n_factors)],
        "characteristic": [f"c{m + 1}" for m in range(n_characteristics)],
    }
    instrument_names = [f"z{s + 1}" for s in range(n_instruments)]
    by_asset = ("time", "asset")
    panel = xr.Dataset(
        {
            "returns": (by_asset, np.where(observed, returns, np.nan)),
            "factors": (("time", "factor"), factors),
            "instruments": (("time", "instrument"), instruments),
            "characteristics": ((*by_asset, "characteristic"), characteristics),
            "eligible": (by_asset, listed),
            "market_cap": (by_asset, np.where(listed, np.exp(log_cap), np.nan)),
        },
        coords=coords | {"instrument": instrument_names},
        attrs={"title": "Simulated panel", "simulated": True, "seed": int(seed)},
    )
    if costs:  # drawn last, so that all other draws stay as they are
        drawn = _draw_costs_and_volumes(rng, log_cap, listed)
        panel = panel.assign({name: (by_asset, values) for name, values in drawn.items()})
    expected = np.where(listed, np.einsum("tik,tk->ti", loadings, premia), np.nan)
    truth = xr.Dataset(
        {
            "F": (("factor", "term"), means),
            "N": (("factor", "term"), nu),
            "Lambda": (("factor", "term"), means + nu),
            "B": (("asset", "factor", "term"), true_loadings.on_terms),
            "G": (("asset", "factor", "characteristic"), true_loadings.on_characteristics),
            "premia": (("time", "factor"), premia),
            "expected_returns": (by_asset, expected),
        },
        coords=coords | {"term": ["const", *instrument_names]},
    )
    return conform(panel), truth


def _first_day(month: Any) -> pd.Timestamp:
    try:
        return pd.Period(month, "M").start_time
    except (ValueError, TypeError):
        raise SettingsError(f'start is a month, such as "1990-01", not {month!r}.') from None


def _autoregression(rng: np.random.Generator, shape: tuple[int, ...], rho: float) -> np.ndarray:
    """Draw stationary AR(1) series along the first axis, with coefficient `rho` and variance 1."""
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    for row in range(1, len(shocks)):
        shocks[row] += rho * shocks[row - 1]
    return shocks


def _listings(rng: np.random.Generator, n_months: int, n_assets: int, balanced: bool) -> np.ndarray:
    """Draw whether each asset is listed in each month, as an array (month, asset)."""
    if balanced:
        return np.ones((n_months, n_assets), dtype=bool)
    first = rng.uniform(-0.5, 0.8, n_assets) * n_months
    last = np.maximum(first, 0) + rng.uniform(0.1, 1.5, n_assets) * n_months
    month = np.arange(n_months)[:, None]
    return (month >= first) & (month <= last)


def _ranked_characteristics(rng: np.random.Generator, listed: np.ndarray, count: int) -> np.ndarray:
    """Draw (month, asset, characteristic) ranks among the listed assets, between -0.5 and 0.5."""
    raw = _autoregression(rng, (*listed.shape, count), _PERSISTENCE)
    raw[~listed] = np.inf  # so that they rank after all that are listed
    ranks = raw.argsort(axis=1).argsort(axis=1)
    n_listed = np.maximum(listed.sum(axis=1), 1)[:, None, None]
    return np.where(listed[..., None], (ranks + 0.5) / n_listed - 0.5, np.nan)


def _draw_costs_and_volumes(
    rng: np.random.Generator, log_cap: np.ndarray, listed: np.ndarray
) -> dict[str, np.ndarray]:
    """Draw `cost` and `daily_volume`, also for the month in which an asset that left is sold."""
    log_turnover = 0.5 * _autoregression(rng, listed.shape, _PERSISTENCE)
    volume = 1e6 * _DAILY_TURNOVER * np.exp(log_cap + log_turnover)
    liquidity = log_cap - _MEDIAN_LOG_CAP + log_turnover
    cost = _MEDIAN_COST * np.exp(0.2 * rng.standard_normal(listed.shape) - liquidity / 3)
    known = listed.copy()
    known[1:] |= listed[:-1]
    return {"cost": np.where(known, cost, np.nan), "daily_volume": np.where(known, volume, np.nan)}


def _draw_premia(
    rng: np.random.Generator, n_factors: int, n_instruments: int, is_constant: bool
) -> _Premia:
    """Draw premia in which, unless they are constant, each factor's mean follows one instrument."""
    means = np.zeros((n_factors, 1 + n_instruments))
    nu = np.zeros((n_factors, 1 + n_instruments))
    means[:, 0] = rng.uniform(0.002, 0.007, n_factors)
    nu[:, 0] = rng.normal(0, 0.002, n_factors)
    if n_instruments and not is_constant:
        for factor in range(n_factors):
            means[factor, 1 + factor % n_instruments] = rng.choice([-0.005, 0.005])
        nu[:, 1:] = rng.normal(0, 0.001, (n_factors, n_instruments))
    return _Premia(means, nu)


def _draw_loadings(
    rng: np.random.Generator,
    n_assets: int,
    n_factors: int,
    n_instruments: int,
    n_characteristics: int,
    varying_share: float,
) -> _Loadings:
    """Draw loadings, of which a share moves with one instrument and one characteristic."""
    on_terms = np.zeros((n_assets, n_factors, 1 + n_instruments))
    on_terms[:, :, 0] = rng.normal(0, 0.5, (n_assets, n_factors))
    on_terms[:, 0, 0] += 1  # the first factor plays the market
    on_characteristics = np.zeros((n_assets, n_factors, n_characteristics))
    varying = np.flatnonzero(rng.random(n_assets) < varying_share)
    _set_one_slope_each(rng, on_terms[:, :, 1:], varying, _INSTRUMENT_SLOPE)
    _set_one_slope_each(rng, on_characteristics, varying, _CHARACTERISTIC_SLOPE)
    return _Loadings(on_terms, on_characteristics)


def _set_one_slope_each(
    rng: np.random.Generator, slopes: np.ndarray, assets: np.ndarray, size: float
) -> None:
    """Set one of each asset's `slopes` (asset, factor, variable) to plus or minus `size`."""
    _, n_factors, n_variables = slopes.shape
    if n_variables:
        factor = rng.integers(n_factors, size=assets.size)
        variable = rng.integers(n_variables, size=assets.size)
        slopes[assets, factor, variable] = size * rng.choice([-1, 1], assets.size)
