"""Simulated training windows, and two-pass fits of them on plain arrays, for large studies."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import twopass
from experiments import panels
from twopass.two_pass.model.second_pass import beta3_map

REAL_MODEL = {
    "factor": ["Mkt-RF", "HML", "SMB", "Mom"],
    "instrument": ["def_spread", "term_spread"],
    "characteristic": ["r12_2"],
}
_REAL_SAMPLE = 300

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Design:
    """Unbalanced panels with three factors, two instruments and two characteristics.

    `gos` meets moving loadings and premia, and `time-invariant` constant ones.
    """

    strategy: str
    assets: int
    months: int
    correlation: float = 0.5  # of neighbouring assets' errors
    noise: float = 0.08  # the errors' standard deviation
    rough: bool = False  # t(5) errors, whose size moves with the asset and with all the regressors
    persistence: float = 0.0  # the errors' autocorrelation
    omitted: int = 0  # unpriced factors in the errors
    omitted_share: float = 0.25  # of the errors' variance, for each
    like_market: bool = False  # loadings on them have a mean, as those on the first factor do
    alphas: float = 0.0  # the standard deviation of pricing errors; with any, the model is false
    real: bool = False  # real stocks, whose residuals get a random sign each month

    def __str__(self) -> str:
        plain = Design(self.strategy, self.assets, self.months)
        changes = (f"{k}={v}" for k, v in vars(self).items() if v != getattr(plain, k))
        return ", ".join(changes) or "plain"


def draw(design: Design, seed: int, store: str | None = None) -> tuple[twopass.Block, Arrays]:
    """A window, and the true `N` and `Lambda`. The latter is NaN for real factors."""
    rng = np.random.default_rng([seed, 1])
    if design.real:
        block, errors, nu = _real_window(store, design.strategy)
        flipped = block.returns + errors * rng.choice([-1.0, 1.0], (len(errors), 1))
        return replace(block, returns=flipped), {"N": nu, "Lambda": nu * np.nan}
    moving = design.strategy == "gos"
    panel, truth = twopass.simulate_panel(
        n_assets=design.assets,
        n_months=design.months,
        time_varying_share=0.6 * moving,
        constant_premia=not moving,
        noise=0.0,
        seed=seed,
    )
    block = block_of(panel)
    returns = block.returns + _errors(design, block, rng)
    returns += design.alphas * rng.standard_normal(design.assets)
    return replace(block, returns=returns), {name: truth[name].values for name in ("N", "Lambda")}


def block_of(panel: xr.Dataset) -> twopass.Block:
    kinds = ("factor", "instrument", "characteristic")
    return twopass.Block(
        **{f"{kind}_names": tuple(panel[kind].values) for kind in kinds},
        **{f"{kind}s": np.array(panel[f"{kind}s"].values, order="C") for kind in kinds},
        time=panel["time"].values.astype("datetime64[M]"),
        assets=panel["asset"].values,
        returns=np.where(panels.observed(panel).values, panel["returns"].values, np.nan),
        market_cap=None,
    )


def fit_block(
    strategy: twopass.TwoPass, block: twopass.Block, *, diagnose: bool = True
) -> tuple[Arrays, Arrays, twopass.Block]:
    """The shared arrays, those of the kept assets, and their block, as `twopass.fit` finds them."""
    shared = dict(strategy.prepare(block))
    block = _some(block, block.observed.sum(axis=0) >= strategy.min_months)
    fitted = strategy.fit(block, shared)
    kept = fitted["status"] == twopass.Status.KEPT
    block, fitted = _some(block, kept), {name: values[kept] for name, values in fitted.items()}
    for step in (*strategy.rounds(), *(strategy.diagnostic_rounds() if diagnose else ())):
        shared |= step.finish(step.sums(block, fitted, shared) if step.sums else {}, shared)
        fitted |= step.update(block, fitted, shared) if step.update else {}
    return shared, fitted, block


def strategy_of(name: str, **options: object) -> twopass.TwoPass:
    """`gos` or `time-invariant`, in the instruments' own units, which are those of the truth."""
    moving = name == "gos"
    means = "ols" if moving else "mean"
    return twopass.TwoPass(conditional=moving, factor_means=means, standardise=False, **options)


def _some(block: twopass.Block, chosen: np.ndarray) -> twopass.Block:
    by_month = {k: getattr(block, k).compress(chosen, 1) for k in ("returns", "characteristics")}
    return replace(block, assets=block.assets[chosen], **by_month)


def _errors(design: Design, block: twopass.Block, rng: np.random.Generator) -> np.ndarray:
    shape = block.returns.shape
    errors = rng.standard_t(5, shape) * np.sqrt(0.6) if design.rough else rng.standard_normal(shape)
    errors = _autoregress(_autoregress(errors.T, design.correlation).T, design.persistence)
    if design.rough:
        common = 0.3 * block.instruments[:, :1] + 0.3 * np.abs(block.factors[:, :1]) / 0.04
        own = 0.8 * np.nan_to_num(block.characteristics[:, :, 0]) + rng.normal(0, 0.3, shape[1])
        size = np.exp(common + own)
        errors *= size / np.sqrt(np.mean(size**2))
    loadings = rng.standard_normal((design.omitted, shape[1]))
    loadings = (loadings + 1) / np.sqrt(2) if design.like_market else loadings
    shared = rng.standard_normal((shape[0], design.omitted)) @ loadings
    own_share = 1 - design.omitted * design.omitted_share
    return design.noise * (np.sqrt(own_share) * errors + np.sqrt(design.omitted_share) * shared)


def _autoregress(shocks: np.ndarray, rho: float) -> np.ndarray:
    """Along the first axis, keeping the variance."""
    scaled = np.concatenate([shocks[:1], np.sqrt(1 - rho**2) * shocks[1:]])
    return lfilter([1.0], [1.0, -rho], scaled, axis=0)


@cache
def _real_window(store: str, name: str) -> tuple[twopass.Block, np.ndarray, np.ndarray]:
    """Stocks of 1980 to 2019 whose returns obey the fitted model; their residuals; and its N."""
    panel = twopass.open_panel(store).sel(time=slice("1980-01", "2019-12"), **REAL_MODEL)
    block = block_of(panel.compute())
    scaled = (block.instruments - block.instruments.mean(axis=0)) / block.instruments.std(axis=0)
    strategy = strategy_of(name)
    shared, fitted, block = fit_block(strategy, replace(block, instruments=scaled), diagnose=False)
    chosen = np.random.default_rng(0).permutation(len(block.assets)) < _REAL_SAMPLE
    block, beta = _some(block, chosen), fitted["coefficients"][chosen]
    data = strategy._regression_data(block, shared)
    regressors = data.regressors
    d1, true = regressors.n_intercept, beta.copy()
    true[:, :d1] = beta[:, d1:] @ (beta3_map(regressors) @ shared["nu"]).T
    by_asset = data.characteristics.swapaxes(0, 1)
    x = np.array([regressors.values(data.factors, data.terms[:, 1:], own) for own in by_asset])
    errors = block.returns - np.einsum("itj,ij->ti", x, beta)
    returns = np.where(block.observed, np.einsum("itj,ij->ti", x, true), np.nan)
    return replace(block, returns=returns), errors, shared["nu"].reshape(data.factors.shape[1], -1)
