"""A run's forecasts beside the realised returns, as one tidy Parquet or CSV file."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from twopass.contract.outputs import FORECAST, SIGNAL, WEIGHT
from twopass.errors import SettingsError, StorageError
from twopass.results.run import Run, as_run
from twopass.run_folder.csv_files import as_text
from twopass.run_folder.forecasts import ScoredCells
from twopass.run_folder.manifest import one_of
from twopass.run_folder.weights import place_of
from twopass.storage import Location, PathLike, writing

_SCHEMA = pa.schema(
    [(name, pa.string()) for name in ("model", "split", "strategy", "time", "asset")]
    + [(name, pa.float64()) for name in ("forecast", "realized")]
    + [(name, pa.bool_()) for name in ("common", "in_sample")]
)
_COLUMN_OF = {FORECAST: "forecast", SIGNAL: "signal", WEIGHT: "given_weight"}
_WRITERS: dict[str, Any] = {".parquet": parquet.ParquetWriter, ".csv": csv.CSVWriter}


def export_forecasts(
    run: Run | PathLike,
    out: PathLike,
    *,
    model: str | None = None,
    split: str | None = None,
    strategy: str | None = None,
    overwrite: bool = False,
) -> int:
    """Write a run's forecasts with the realised returns, and return the number of rows.

    Each cell has a row for every asset and month that it forecasts. The columns are `model`,
    `split`, `strategy`, `time` (the month being forecast, as "YYYY-MM"), `asset`, `forecast` and
    `realized` (decimal excess returns; the second may be empty), `common` (whether the row is in
    the common universe) and `in_sample`. Signals and weights leave `forecast` empty, and add a
    column `signal` or `given_weight`. Each rule of trading adds `weight_<rule>`, with what it
    held. A few months are in memory at a time.

    Args:
        run: A run, or its folder.
        out: A file or URL that ends in .parquet or .csv.
        model: Only this model.
        split: Only this split.
        strategy: Only this strategy.
        overwrite: Replace the file, if it exists.

    Examples:
        >>> twopass.export_forecasts("runs/first", "forecasts.parquet")  # doctest: +SKIP
    """
    run = as_run(run)
    target = Location.of(out)
    suffix = os.path.splitext(target.name)[1].lower()
    if suffix not in _WRITERS:
        raise SettingsError(f"Cannot tell the format of {target}: end it in .parquet or .csv.")
    if target.parent.url == run.folder and target.name.removesuffix(".csv") in run.tables:
        raise StorageError(f"{target} is one of the run's own tables. Choose another name.")
    if target.exists() and not overwrite:
        raise StorageError(f"{target} exists. Use --overwrite (overwrite=True) to replace it.")
    for kind, name in (("models", model), ("splits", split), ("strategies", strategy)):
        if name is not None:
            one_of(kind, run.manifest[kind], name)
    run._folder.check_unchanged(run._manifest)
    chosen = {
        cells: [name for name in (*cells.strategies, *cells.others) if strategy in (None, name)]
        for cells in run._forecasts.all_sections
        if model in (None, cells.model) and split in (None, cells.split)
    }
    outputs = {run._manifest.strategies[name].output for own in chosen.values() for name in own}
    if not outputs:
        raise SettingsError("There are no forecasts to export: those cells failed.")
    added = [(_COLUMN_OF[output], pa.float64()) for output in (SIGNAL, WEIGHT) if output in outputs]
    added += [(f"weight_{rule}", pa.float64()) for rule in run._manifest.scoring.get("trading", ())]
    schema = pa.schema([*_SCHEMA, *added])
    n_rows = 0
    with writing(target):
        if target.is_local:
            os.makedirs(target.parent.url, exist_ok=True)
        # Written aside first, so that a failure leaves no half of a file.
        with tempfile.TemporaryDirectory(
            dir=target.parent.url if target.is_local else None
        ) as aside:
            partial = Path(aside) / "forecasts"
            with _WRITERS[suffix](str(partial), schema) as writer:
                for cells, names in chosen.items():
                    for batch in _batches(
                        run, cells, names, schema, for_spreadsheets=suffix == ".csv"
                    ):
                        writer.write_table(batch)
                        n_rows += len(batch)
            run._folder.check_unchanged(run._manifest)
            if target.is_local:
                partial.replace(target.url)
            else:
                target.write(partial.read_bytes())
    return n_rows


def _batches(
    run: Run,
    cells: ScoredCells,
    strategies: Sequence[str],
    schema: pa.Schema,
    *,
    for_spreadsheets: bool,
) -> Iterator[pa.Table]:
    def texts(values: Any) -> pa.Array:
        return pa.array([as_text(v) if for_spreadsheets else v for v in values], pa.string())

    stored = cells.stored
    assets = texts(stored.assets())
    months = texts(stored.months)
    for rows in stored.batches():
        realized = stored.read("realized", rows)
        common = np.full(realized.shape, bool(cells.strategies))
        for name in cells.strategies:
            common &= ~np.isnan(cells.forecast(name, rows))
        for name in strategies:
            forecast = cells.forecast(name, rows)
            weights = _weights(run, cells, name, rows)
            is_held = np.any([np.abs(own) > 0 for own in weights.values()], axis=0)
            at = month, asset = np.nonzero(~np.isnan(forecast) | is_held)
            labels = cells.label(name).items()
            columns = {
                **{key: pa.repeat(texts([label])[0], len(month)) for key, label in labels},
                "time": months.take(rows.start + month),
                "asset": assets.take(asset),
                **dict.fromkeys(_COLUMN_OF.values(), pa.nulls(len(month), pa.float64())),
                _COLUMN_OF[cells.others.get(name, FORECAST)]: pa.array(
                    forecast[at], from_pandas=True
                ),
                **{key: pa.array(own[at], from_pandas=True) for key, own in weights.items()},
                "realized": pa.array(realized[at], from_pandas=True),
                "common": common[at],
                "in_sample": np.full(len(month), cells.in_sample),
            }
            yield pa.table([columns[name] for name in schema.names], schema=schema)


def _weights(run: Run, cells: ScoredCells, strategy: str, rows: slice) -> dict[str, np.ndarray]:
    """What each rule held of one strategy's stocks in some months, by the name of its column."""
    rules = list(run._manifest.scoring.get("trading", ()))
    names = {rule: (cells.model, cells.split, strategy, rule) for rule in rules}
    return {
        f"weight_{rule}": place_of(run._folder, run._manifest, rules, name).read(rows)
        for rule, name in names.items()
    }
