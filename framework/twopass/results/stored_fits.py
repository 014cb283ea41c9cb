"""One fit, read from a run folder or from memory, as a `Fit`."""

from collections.abc import Mapping

import pandas as pd
import xarray as xr

from twopass.contract.data import Variables
from twopass.engine.fit_tables import label_of
from twopass.engine.planning.splits import parse_month
from twopass.errors import SettingsError, StrategyError, suggest
from twopass.panel.schema import labels_of
from twopass.panel.store import asset_slices, open_dataset
from twopass.results.fit import Fit
from twopass.run_folder.fit_store import Fits, ZarrFits
from twopass.run_folder.folder import RunFolder
from twopass.run_folder.manifest import CellName, FitKeys, Manifest, StrategyRecord
from twopass.run_folder.section import Tables, where
from twopass.storage import reading


def make_fit(
    name: str,
    *,
    strategy: StrategyRecord,
    variables: Variables,
    window: xr.Dataset,
    fits: Fits,
    keys: FitKeys,
    chunk_size: int,
    tables: Mapping[str, pd.DataFrame],
) -> Fit:
    """The fit that is stored under these keys. `window` has its months and the assets' labels."""
    assets = labels_of(window, "asset")
    record = fits.read_record(keys.record)
    fitted = {}
    if strategy.kind != "pooled":
        slices = asset_slices(len(assets), chunk_size)
        fitted = fits.read_all(keys.fit, keys.first_pass, record, slices)
    return Fit(
        name,
        strategy.dimensions,
        variables,
        window,
        assets,
        record,
        fitted,
        tables=tables,
        is_two_pass=strategy.two_pass,
    )


def read_fit(
    folder: RunFolder, manifest: Manifest, tables: Tables, name: CellName, train_end: str | None
) -> Fit:
    """The fit of a run's cell that ends in `train_end`; by default, its last."""
    model, split, strategy = name
    cell = manifest.cell(name)
    refits = manifest.splits[split].refits
    ends = [end for _, end in refits]
    end = ends[-1] if train_end is None else parse_month(train_end)
    if end not in ends:
        raise SettingsError(f"No fit of split {split!r} ends in {end}. {suggest(end, ends)}")
    number = ends.index(end)
    if (keys := cell.keys_of(number)) is None:
        reason = "failed; see the run's `failures`" if cell.failed else "fits nothing itself"
        raise StrategyError(f"{strategy!r} has no fit that ends in {end}: it {reason}.")
    record = manifest.strategies[strategy]
    offered = list(record.tables)
    if cell.chosen:
        record = record.candidates[cell.chosen[number]]
        offered = [*record.tables, "choices"]
    labels = label_of(name) | {"train_end": end}
    own_tables = {}
    for table in offered:
        if "train_end" in tables[table] and len(rows := where(tables[table], **labels)):
            own_tables[table] = rows.drop(columns=[*labels, "in_sample"]).reset_index(drop=True)
    folder.check_unchanged(manifest)
    with reading(folder.common):
        window = open_dataset(folder.common, chunks=None).load().sel(time=slice(*refits[number]))
    fit = make_fit(
        strategy,
        strategy=record,
        variables=manifest.models[model],
        window=window,
        fits=ZarrFits(folder.fits, window.sizes["asset"], manifest.data.chunk_size),
        keys=keys,
        chunk_size=manifest.data.chunk_size,
        tables=own_tables,
    )
    folder.check_unchanged(manifest)
    return fit
