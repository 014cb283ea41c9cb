"""The terms that made one of a run's forecasts."""

import numpy as np
import pandas as pd

from twopass.contract.outputs import FORECAST
from twopass.contract.strategies import Strategy
from twopass.engine.blocks import BlockedPanel, PanelLike
from twopass.engine.planning.splits import parse_month
from twopass.engine.sample import Sample, rows_of
from twopass.errors import DataError, SettingsError, StrategyError, suggest
from twopass.panel.schema import labels_of
from twopass.plugins.calls import call_for_terms
from twopass.plugins.plugin import Plugin
from twopass.plugins.registry import StrategyLike, list_strategies, resolve
from twopass.results.run import Run, as_run
from twopass.run_folder.manifest import StrategyRecord, one_of
from twopass.storage import PathLike


def explain(
    run: Run | PathLike,
    strategy: str,
    *,
    asset: str,
    time: str,
    model: str | None = None,
    split: str | None = None,
    panel: PanelLike | None = None,
    use: StrategyLike | None = None,
) -> pd.DataFrame:
    """Split one forecast into the terms that add up to it.

    Args:
        run: A run, or its folder.
        strategy: Its name in the run. It must define `forecast_terms`, as `additive` does.
        asset: The asset's label.
        time: The month that was forecast, as "YYYY-MM".
        model: Needed if the run has several.
        split: Needed if the run has several.
        panel: The run's panel, or its store. By default, the run's own store.
        use: The strategy itself, as the run was given it. Only one that is not installed needs it.

    Returns:
        A row for each `term`, with its `effect` as a decimal a month, the largest in size first.
        A term that is named after a characteristic also has that characteristic's `value`.

    Examples:
        >>> explain("runs/first", "additive", asset="IBM", time="2019-12")  # doctest: +SKIP
    """
    run = as_run(run)
    section = run._section(model, split)
    manifest = run._manifest
    strategy = one_of("strategies", manifest.strategies, strategy)
    if (output := manifest.strategies[strategy].output) != FORECAST:
        raise SettingsError(
            f"{strategy!r} gives {output}s, and only a forecast is split into terms."
        )
    asset = str(asset)
    time = parse_month(time)
    forecast = _stored_forecast(run, (section.model, section.split, strategy), asset, time)
    refit = _refit_behind(run, section.split, time)
    train_end = manifest.splits[section.split].refits[refit][1]
    fit = run.fit(strategy, model=section.model, split=section.split, train_end=train_end)
    record = manifest.strategies[strategy]
    if chosen := manifest.cell((section.model, section.split, strategy)).chosen:
        record = record.candidates[chosen[refit]]

    sample = _one_cell(run, panel, section.model, asset, time)
    month = sample.month(0, np.array([0]))
    own = rows_of(fit._fitted, np.flatnonzero(fit._assets == asset))
    with Plugin(_rebuilt(strategy, record) if use is None else resolve(use)[1]).running() as found:
        terms = call_for_terms(found, month, own, fit._record.shared)
    if not terms:
        raise StrategyError(f"{strategy!r} does not split its forecasts: it has no forecast_terms.")
    if not np.isclose(total := sum(terms.values()), forecast, rtol=1e-6, atol=1e-10):
        raise DataError(
            f"The terms add up to {total:.6g}, and the run's forecast is {forecast:.6g}. The "
            "panel or the strategy is not the run's, or its forecast_terms leave something out."
        )
    values = dict(zip(month.characteristic_names, month.characteristics[0], strict=True))
    rows = [(term, values.get(term, np.nan), effect) for term, effect in terms.items()]
    rows.sort(key=lambda row: -abs(row[2]))
    return pd.DataFrame(rows, columns=["term", "value", "effect"])


def _stored_forecast(run: Run, cell: tuple[str, str, str], asset: str, time: str) -> float:
    model, split, strategy = cell
    first, last = run._manifest.splits[split].test
    if not first <= time <= last:
        raise SettingsError(f"The split {split!r} forecasts {first} to {last}, and not {time}.")
    forecasts = run.forecasts.sel(model=model, split=split, strategy=strategy)
    if asset not in (assets := list(map(str, forecasts["asset"].values))):
        raise SettingsError(f"The run has no asset {asset!r}. {suggest(asset, assets)}")
    if np.isnan(forecast := forecasts.sel(asset=asset, time=time).values.item()):
        raise DataError(f"{strategy!r} made no forecast for {asset} in {time}.")
    return float(forecast)


def _refit_behind(run: Run, split: str, time: str) -> int:
    """The number of the refit that forecast a test month."""
    record = run._manifest.splits[split]
    elapsed = (np.datetime64(time) - np.datetime64(record.test[0])).astype(int)
    return int(elapsed // record.refit_every) if record.refit_every else 0


def _one_cell(run: Run, panel: PanelLike | None, model: str, asset: str, time: str) -> Sample:
    """One month of one asset, from the run's panel."""
    if panel is None and not run._manifest.data.store:
        raise SettingsError(
            "The run does not say where its panel is. Give it with --panel (panel=...)."
        )
    data = BlockedPanel(run._manifest.data.store if panel is None else panel).panel
    variables = run._manifest.models[model]
    try:
        cell = data.sel(asset=[asset], time=[np.datetime64(time, "ns")]).compute()
        if "category" in cell:
            cell.attrs["category_names"] = cell["category"].attrs["labels"]
        for kind, names in vars(variables).items():
            if missing := set(names) - set(labels_of(cell, kind.removesuffix("s"))):
                raise KeyError(min(missing))
    except KeyError:
        raise DataError(
            f"The panel is not the run's: it lacks {asset}, {time} or one of the model's variables."
        ) from None
    return Sample(cell, variables)


def _rebuilt(name: str, record: StrategyRecord) -> Strategy:
    """An installed strategy, with the options that the run recorded."""
    advice = "Give the strategy itself with --use (use=...)."
    if record.default_name not in set(list_strategies()["name"]):
        raise SettingsError(f"The run does not hold the code of {name!r}. {advice}")
    try:
        return resolve({"use": record.default_name, **record.options})[1]
    except SettingsError as error:
        raise SettingsError(f"{name!r} cannot be built again: {error} {advice}") from None
