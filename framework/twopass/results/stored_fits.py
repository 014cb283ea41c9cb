"""One fit, read from a run folder or from memory, as a `Fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from twopass.contract.data import Variables
from twopass.contract.tables import CELL_COLUMNS
from twopass.engine.planning.splits import parse_month
from twopass.errors import SettingsError, StrategyError, suggest
from twopass.panel.schema import labels_of
from twopass.panel.store import asset_slices, open_dataset
from twopass.results.fit import Fit
from twopass.run_folder.fit_store import Fits, ZarrFits
from twopass.run_folder.folder import RunFolder
from twopass.storage import reading

_SECOND_PASS = {"F", "nu", "nu_identified", "floor", "instrument_mean"}


def make_fit(
    name: str,
    described: Mapping[str, Any],
    variables: Variables,
    window: xr.Dataset,
    fits: Fits,
    keys: Sequence[str],
    chunk_size: int,
    tables: Mapping[str, pd.DataFrame],
) -> Fit:
    """`window` has the assets' labels. `keys` are the job's, its first pass's and its record's."""
    assets, record = labels_of(window, "asset"), fits.read_record(keys[2])
    slices, is_pooled = asset_slices(len(assets), chunk_size), described["kind"] == "pooled"
    fitted = {} if is_pooled else fits.read_all(keys[0], keys[1], record, slices)
    # A subclass may leave the second pass out, and release 1.0 did not record the kind.
    is_two_pass = described.get("two_pass", True) and record.shared.keys() >= _SECOND_PASS
    parts = described["dimensions"], variables, window, assets, record, fitted
    return Fit(name, *parts, tables=tables, is_two_pass=is_two_pass)


def read_fit(
    folder: RunFolder,
    manifest: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    name: list[str],
    train_end: str | None,
) -> Fit:
    model, split, strategy = name
    cell = next(cell for cell in manifest["cells"] if cell["name"] == name)
    refits, described = manifest["splits"][split]["refits"], manifest["strategies"][strategy]
    ends = [end for _, end in refits]
    end = ends[-1] if train_end is None else parse_month(train_end)
    if end not in ends:
        raise SettingsError(f"No fit of split {split!r} ends in {end}. {suggest(end, ends)}")
    number = ends.index(end)
    keys = cell["fits"][number].split() if cell["fits"] else []
    # Release 1.0 lists a failed cell's fits, whether they exist or not.
    if not keys or (cell["failed"] and len(keys) < 3):
        reason = "failed; see the run's `failures`" if cell["failed"] else "fits nothing itself"
        raise StrategyError(f"{strategy!r} has no fit that ends in {end}: it {reason}.")
    if "chosen" in cell:
        described = described["candidates"][cell["chosen"][number]]
    folder.check_unchanged(manifest)
    with reading(folder.common):
        window = open_dataset(folder.common, chunks=None).load().sel(time=slice(*refits[number]))
    chunk_size = manifest["data"]["chunk_size"]
    own = {}
    for table in (*described.get("tables", ()), *["choices"] * ("chosen" in cell)):
        rows, labels = (
            tables[table],
            dict(zip(CELL_COLUMNS, name, strict=True)) | {"train_end": end},
        )
        if "train_end" in rows and len(
            rows := rows[(rows[list(labels)] == pd.Series(labels)).all(axis=1)]
        ):
            own[table] = rows.drop(columns=[*labels, "in_sample"]).reset_index(drop=True)
    fit = make_fit(
        strategy,
        described,
        Variables(**{kind: tuple(labels) for kind, labels in manifest["models"][model].items()}),
        window,
        ZarrFits(folder.fits, window.sizes["asset"], chunk_size),
        [*keys, keys[0]],
        chunk_size,
        own,
    )
    folder.check_unchanged(manifest)
    return fit
