"""Trials that a strategy must pass before its backtest can be trusted."""

import logging
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from twopass.compute.runner import Runner
from twopass.contract.outputs import SIGNAL
from twopass.contract.strategies import DerivedStrategy, OutsideStrategy, Strategy, TuningStrategy
from twopass.engine.blocks import BlockedPanel
from twopass.engine.driver import driving
from twopass.engine.fit_tables import tabulate
from twopass.engine.forecasting.stage import BlockForecasts
from twopass.engine.planning.plan import Plan
from twopass.engine.planning.splits import Model, Split, variables_of
from twopass.errors import SettingsError, StrategyError, TwopassError
from twopass.panel.schema import complete_months, conform, labels_of, months_of
from twopass.panel.simulate import simulate_panel
from twopass.plugins.fit_warnings import quote_warnings
from twopass.plugins.plugin import Plugin
from twopass.plugins.registry import StrategyLike, resolve
from twopass.results.catalogue import tables_of_fits
from twopass.two_pass.strategy import TwoPass

_log = logging.getLogger("twopass")

_NAME = "checked"
_TOLERANCE = np.array([1e-10, 1e-6])  # of forecasts, and of loadings
_TYPICAL_FORECAST = 0.01
_TEST_MONTHS = 12
_REFIT_EVERY = 6
_ADVICE = {
    "repeatability": " Seed any randomness.",
    "chunking": " fit and forecast each see one block: sum over assets in a Round, or pool them.",
}
_WORKER = "import sys; from twopass.workflows.check import _work; _work(sys.argv[1])"


def check_strategy(
    strategy: StrategyLike, *, panel: xr.Dataset | None = None, raise_on_failure: bool = True
) -> pd.DataFrame:
    """Try a strategy on a small panel, for faults that a backtest would hide.

    The checks are the contract, look-ahead, repeatability, chunking, asset order, missing data
    and a round trip to another process.

    Args:
        strategy: A name, an object, "file.py:Class", or a dict of options with the key "use".
        panel: A small panel of your own, for a strategy that needs particular variables.
            By default, a simulated one.
        raise_on_failure: Raise `StrategyError` if any check fails, as a test would want.

    Returns:
        A row for each check, with the columns `check`, `passed` and `detail`. After a failure of
        the contract or of repeatability, the other checks are not tried.

    Examples:
        >>> bool(check_strategy("historical-mean")["passed"].all())
        True
    """
    name, strategy = resolve(strategy)
    if isinstance(strategy, OutsideStrategy):
        raise SettingsError(
            f"{name!r} reads forecasts that were made elsewhere, and twopass cannot check how. Run "
            "it in a campaign, which says how the forecasts were read and warns of their timing."
        )
    data = _simulated(strategy) if panel is None else conform(panel)
    data = data.isel(time=slice(complete_months(data))).compute()
    table = pd.DataFrame(_trials(strategy, data), columns=["check", "passed", "detail"])
    if raise_on_failure and not table["passed"].all():
        failed = table[~table["passed"]].itertuples()
        raise StrategyError(
            f"{name!r} fails: " + " ".join(f"[{r.check}] {r.detail}" for r in failed)
        )
    return table


def _simulated(strategy: Strategy) -> xr.Dataset:
    """A panel as small as the strategy allows, with the factors that its options name."""
    tried = list(strategy.candidates().values()) if isinstance(strategy, TuningStrategy) else []
    family = [strategy, *tried]
    floors = (member.floor for member in family if isinstance(member, TwoPass))
    floored = list(dict.fromkeys(factor for floor in floors for factor in floor))
    months = max(180, *(2 * getattr(member, "min_months", 0) for member in family))
    for n_characteristics in (2, 6, 20):
        panel = simulate_panel(
            n_assets=max(48, 6 * n_characteristics),
            n_months=months + (strategy.validation if tried else 0),  # type: ignore[attr-defined]
            n_factors=max(2, len(floored)),
            n_characteristics=n_characteristics,
            balanced=True,
        )[0]
        panel = panel.assign_coords(factor=[*floored, *panel["factor"].values[len(floored) :]])
        with suppress(SettingsError):
            for member in family:
                member.check_against_model(variables_of(Model(), panel, "all"))
            break
    industries = np.resize(["g1", "g2", "g3"], panel.sizes["asset"])
    return conform(panel.assign(category=("asset", industries)))


def _trials(strategy: Strategy, panel: xr.Dataset) -> Iterator[tuple[str, bool, str]]:
    """Each check's name, whether it passed, and what it found."""
    try:
        base = _forecasts(strategy, panel, tables=True)
        if base.isnull().all():
            raise StrategyError("It made no forecast at all.")
    except TwopassError as error:
        hint = ""
        if panel.attrs.get("simulated") and "offered_tables" not in str(error):
            hint = (
                " [The check's panel is simulated, with the factors "
                f"{', '.join(labels_of(panel, 'factor'))}."
                " If the strategy needs real variables, give a small panel with --panel.]"
            )
        yield "contract", False, f"{error}{hint}"
        return
    yield "contract", True, "outputs have the right names, shapes and labels"

    failed = set()

    def same(other: xr.DataArray, change: str) -> None:
        _require_same(base, other, change)

    trials: dict[str, tuple[Callable[[], object], str]] = {
        "repeatability": (
            lambda: same(_forecasts(strategy, panel), "A second run"),
            "a second run gives the same forecasts",
        ),
        "missing data": (
            lambda: _leave_holes(strategy, panel),
            "it forecasts through gaps, late listings and missing characteristics",
        ),
        "look-ahead": (
            lambda: _change_the_future(strategy, panel, base, holes="missing data" not in failed),
            "changing what was not yet known moves no forecast",
        ),
        "chunking": (
            lambda: _cut_differently(strategy, panel, base),
            "the size of the blocks does not matter",
        ),
        "asset order": (
            lambda: same(_forecasts(strategy, _shuffled(panel)), "Shuffling the assets"),
            "the order of the assets does not matter",
        ),
        "worker": (
            lambda: same(_in_another_process(strategy, panel), "Running in another process"),
            "a process that cannot see its files gives the same forecasts",
        ),
    }
    for check, (trial, success) in trials.items():
        try:
            trial()
            yield check, True, success
        except TwopassError as error:
            failed.add(check)
            yield check, False, f"{error}{_ADVICE.get(check, '')}"
        if "repeatability" in failed:  # the others compare two runs, and could tell nothing
            return


def _forecasts(
    strategy: Strategy,
    panel: xr.Dataset,
    chunk_size: int | None = None,
    *,
    tables: bool = False,
    shares_sums: bool = True,
) -> xr.DataArray:
    """Backtest the strategy, and return its forecasts and loadings' sizes, (time, asset, part)."""
    if isinstance(strategy, DerivedStrategy) and not strategy.of:
        sources = ("time-invariant", "hybrid") if "factors" in panel else ("historical-mean",)
        strategy = strategy.model_copy(update={"of": sources})
    months = months_of(panel)
    blocks = BlockedPanel(panel, chunk_size)
    split = Split(test=(months[-_TEST_MONTHS], months[-1]), refit_every=_REFIT_EVERY)
    plan = Plan(blocks.panel, {_NAME: strategy}, {"test": split}, {"all": Model()}, unlisted=True)
    if not shares_sums:
        plan.entries = {name: replace(entry, grain=None) for name, entry in plan.entries.items()}
    with driving(plan, blocks, Runner()) as driver:
        driver.fit()
        (outcome,) = driver.forecast([(driver.cells, _collect)])
        for failure in outcome.failures.values():
            _log.debug("%s", failure.traceback)
            raise StrategyError(failure.message)
        if tables:
            tables_of_fits(plan.all_entries)
            driver.diagnose()
            found = tabulate(driver, driver.cells)[driver.cells[0].name]
            for problem in found.problems:
                raise StrategyError(problem)
            if not all(rows["converged"].all() for rows in found.frames.get("selection", ())):
                _log.warning("A fit stopped at its limit of iterations, without converging.")
            if found.warnings:
                _log.warning("%s", quote_warnings("the strategy", found.warnings))
    coords = {"time": blocks.panel["time"][-_TEST_MONTHS:], "asset": blocks.panel["asset"]}
    values = np.concatenate(outcome.total, axis=1)
    return xr.DataArray(values, coords, (*coords, "part"), name=driver.cells[0].entry.output)


def _collect(block: BlockForecasts) -> list[np.ndarray]:
    """One block's part of `_forecasts`."""
    parts = []
    for piece in block.pieces.get(_NAME, ()):
        size = forecast = piece.get("forecast")
        if "loadings" in piece.outputs:
            # Their length stays the same when latent factors change sign or order.
            size = np.linalg.norm(piece.outputs["loadings"], axis=2)
        parts.append(np.dstack([forecast, size]))
    return [np.vstack(parts)] if parts else []


def _require_same(base: xr.DataArray, other: xr.DataArray, change: str) -> None:
    ours = base.values
    theirs = other.sel(asset=base["asset"], time=base["time"]).values
    tolerance = _TOLERANCE
    if base.name == SIGNAL:  # it may have any scale
        tolerance = _TOLERANCE * np.abs(np.nan_to_num(ours)).max() / _TYPICAL_FORECAST
    moved = ~np.isclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=True)
    if moved.any():
        t, i, part = np.argwhere(moved)[0]
        what = (base.name, "loadings")[part]
        raise StrategyError(
            f"{change} moved the {what} of {base['asset'].values[i]!r} for "
            f"{base['time'].values[t].astype('datetime64[M]')} from {ours[t, i, part]:.10g} to "
            f"{theirs[t, i, part]:.10g}."
        )


def _cut_differently(strategy: Strategy, panel: xr.Dataset, base: xr.DataArray) -> None:
    """Raise `StrategyError` if the way in which the work is divided moves a forecast."""
    _require_same(base, _forecasts(strategy, panel, 7), "Cutting the assets into blocks of 7")
    if strategy.shared_sums() is not None:
        plain = _forecasts(strategy, panel, shares_sums=False)
        _require_same(base, plain, "Calling fit in place of the shared sums")


def _shuffled(panel: xr.Dataset) -> xr.Dataset:
    return panel.isel(asset=np.random.default_rng(0).permutation(panel.sizes["asset"]))


def _change_the_future(
    strategy: Strategy, panel: xr.Dataset, base: xr.DataArray, *, holes: bool
) -> None:
    """Raise `StrategyError` if changing what was not yet known moves a forecast."""
    rng = np.random.default_rng(0)
    for month in (0, _REFIT_EVERY // 2, _REFIT_EVERY + 1):
        row = panel.sizes["time"] - _TEST_MONTHS + month
        # Some assets that list only later: even their existence is not yet known.
        later = panel.isel(asset=slice(5)).copy(deep=True)
        later = later.assign_coords(asset=[f"later {i}" for i in range(later.sizes["asset"])])
        changed = xr.concat(
            [panel, later], "asset", data_vars="minimal", coords="minimal", compat="override"
        )
        if "eligible" not in changed:
            changed["eligible"] = xr.ones_like(changed["returns"], dtype=bool)
        changed = changed.copy(deep=True)
        for name, variable in changed.data_vars.items():
            first = row if name in ("returns", "factors", "risk_free") else row + 1
            values = variable.values
            future = values[first:]
            if name == "eligible":
                values[: row + 1, panel.sizes["asset"] :] = False
                future[:] = rng.random(future.shape) < (0.8 if holes else 1)
            else:
                scale = 1.0 if name == "category" else rng.uniform(0.5, 1.5)
                future[:] = rng.permutation(future.ravel()).reshape(future.shape) * scale
            if holes and name in ("returns", "characteristics"):
                future[rng.random(future.shape) < 0.1] = np.nan
        change = f"Changing what was not known at the start of {months_of(panel)[row]}"
        _require_same(base[: month + 1], _forecasts(strategy, changed), change)


def _leave_holes(strategy: Strategy, panel: xr.Dataset) -> None:
    """Raise `StrategyError` unless the strategy forecasts through gaps in the panel."""
    rng = np.random.default_rng(0)
    holed = panel.copy(deep=True)
    returns = holed["returns"].values
    returns[rng.random(returns.shape) < 0.03] = np.nan
    returns[:, 0] = returns[: -_TEST_MONTHS - 2, 1] = returns[-_TEST_MONTHS - 9 :, 2] = np.nan
    returns[len(returns) // 3] = np.nan
    for name in ("characteristics", "market_cap", "category"):
        if name in holed:
            holed[name].values[rng.random(holed[name].shape) < 0.02] = np.nan
    if _forecasts(strategy, holed)[..., 0].isnull().all("asset").any():
        raise StrategyError("With some values missing, whole months get no forecast.")


def _in_another_process(strategy: Strategy, panel: xr.Dataset) -> xr.DataArray:
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange"
        exchange.write_bytes(pickle.dumps((Plugin(strategy), panel)))
        command = [sys.executable, "-c", _WORKER, str(exchange)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            last_line = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
            raise StrategyError(f"It fails in another process: {last_line}")
        return pickle.loads(exchange.read_bytes())


def _work(exchange: str) -> None:
    """What the other process runs: it reads the file `exchange`, and answers in it."""
    plugin, panel = pickle.loads(Path(exchange).read_bytes())
    with plugin.running() as strategy:
        Path(exchange).write_bytes(pickle.dumps(_forecasts(strategy, panel)))
