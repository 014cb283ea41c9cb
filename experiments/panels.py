"""Panels of the paper's width (K = 5, p = 6, q = 13, so d = 219) for benchmarks and studies."""

import argparse
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import twopass

FIVE_FACTORS = ["Mkt-RF", "HML", "SMB", "RMW", "CMA"]
N_CHARACTERISTICS = 13
_BLOCK = 256


def parser_with_panel(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--panel", help="a store of real stocks; without it, simulated ones")
    parser.add_argument("--quick", action="store_true", help="a small trial, not a measurement")
    return parser


def study_parser(description: str | None) -> argparse.ArgumentParser:
    parser = parser_with_panel(description)
    parser.add_argument("--out", type=Path, required=True, help="a folder for the results")
    parser.add_argument("--workers", type=int, help="local processes; by default, one a core")
    parser.add_argument("--scheduler", help="join this Dask scheduler instead")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def replicate(
    args: argparse.Namespace, function: Callable[..., Any], cases: list[tuple]
) -> list[Any]:
    """`function(*case)` for each case, spread over Dask."""
    with twopass.cluster(workers=args.workers, scheduler=args.scheduler) as client:
        if client is None:
            with threadpool_limits(1):
                return [function(*case) for case in cases]
        return client.gather([client.submit(function, *case, pure=False) for case in cases])


def save(table: pd.DataFrame, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv")
    print(table.to_string(float_format="{:.4g}".format), end="\n\n")


def base_panel(store: str | None, *, quick: bool) -> xr.Dataset:
    """678 months, in memory. Prints what the figures that follow were measured on."""
    if store is None:
        panel = twopass.simulate_panel(
            n_assets=40 if quick else 2000,
            n_months=678,
            n_factors=5,
            n_instruments=6,
            n_characteristics=7,
            start="1963-07",
        )[0]
    else:
        panel = twopass.open_panel(store).sel(time=slice("1963-07", "2019-12"), factor=FIVE_FACTORS)
    print(f"Histories: {'simulated' if store is None else 'real'}. Processor: {_processor()}.")
    return panel.compute()


def with_history(panel: xr.Dataset, months: int = 60) -> xr.Dataset:
    """The assets that would be fitted."""
    return panel.isel(asset=(observed(panel).sum("time") >= months).values)


def regressors_of(panel: xr.Dataset) -> twopass.Regressors:
    kinds = ("factor", "instrument", "characteristic")
    return twopass.Regressors(**{f"{kind}s": tuple(panel[kind].values) for kind in kinds})


def observed(panel: xr.Dataset) -> xr.DataArray:
    complete = panel["returns"].notnull() & panel["characteristics"].notnull().all("characteristic")
    return complete & panel["eligible"] if "eligible" in panel else complete


def at_paper_width(panel: xr.Dataset, n_assets: int, seed: int = 0) -> xr.Dataset:
    """Lazy. Each stock's history is used in turn, with seeded noise for missing characteristics."""
    order = np.random.default_rng(seed).permutation(panel.sizes["asset"])
    chosen = np.resize(order, n_assets)
    blocks = [chosen[start : start + _BLOCK] for start in range(0, n_assets, _BLOCK)]
    returns = panel["returns"].where(observed(panel)).values
    characteristics = panel["characteristics"].values[:, :, :N_CHARACTERISTICS]

    def characteristics_of(number: int) -> np.ndarray:
        own = characteristics[:, blocks[number]]
        shape = (*own.shape[:2], N_CHARACTERISTICS - own.shape[2])
        noise = np.random.default_rng([seed, number]).uniform(-0.5, 0.5, shape)
        return np.concatenate([own, np.where(np.isnan(own[:, :, :1]), np.nan, noise)], axis=2)

    def lazy(make: Callable[[int], np.ndarray], trailing: tuple[int, ...]) -> dask.array.Array:
        parts = [
            dask.array.from_delayed(dask.delayed(make)(i), (len(returns), len(b), *trailing), float)
            for i, b in enumerate(blocks)
        ]
        return dask.array.concatenate(parts, axis=1)

    dims = ("time", "asset", "characteristic")
    wide = panel[["factors", "instruments"]].assign(
        returns=(dims[:2], lazy(lambda number: returns[:, blocks[number]], ())),
        characteristics=(dims, lazy(characteristics_of, (N_CHARACTERISTICS,))),
    )
    return wide.assign_coords(
        asset=[f"s{i}" for i in range(n_assets)],
        characteristic=[f"c{m + 1}" for m in range(N_CHARACTERISTICS)],
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()
