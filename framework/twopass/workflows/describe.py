"""The manifest of a run whose forecasts have just been made."""

import importlib.metadata
import platform
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from twopass.contract.data import Variables
from twopass.engine.driver import Driver
from twopass.engine.fit_tables import CellTables
from twopass.engine.panel_check import HUGE, CheckedPanel
from twopass.engine.planning.lineup import Entry
from twopass.engine.planning.plan import Cell
from twopass.plugins.fit_warnings import quote_warnings
from twopass.plugins.registry import default_name, describe
from twopass.run_folder.manifest import (
    RUN_FORMAT,
    CellName,
    CellRecord,
    DataRecord,
    LostRecord,
    Manifest,
    Months,
    SplitRecord,
    StrategyRecord,
)
from twopass.storage import redacted, redacted_settings
from twopass.text import counted
from twopass.two_pass.strategy import TwoPass
from twopass.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "zarr", "dask")
_NOTES_SHOWN = 2  # of a strategy's fits


def now() -> str:
    """The present time, as a manifest records it."""
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def describe_run(driver: Driver, failed: Collection[CellName], **rest: Any) -> Manifest:
    """The manifest, with what the driver knows. `rest` are its other fields."""
    plan = driver.plan
    panel = driver.panel
    attrs = panel.panel.attrs

    def ends(rows: range) -> Months:
        return str(plan.months[rows[0]]), str(plan.months[rows[-1]])

    versions = {"twopass": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    splits = {}
    for name, split in plan.splits.items():
        months = {
            "test": ends(plan.test_rows(name)),
            "refits": [ends(refit.train) for refit in plan.refits[name]],
        }
        splits[name] = SplitRecord.model_validate(split.model_dump() | months)
    return Manifest(
        format=RUN_FORMAT,
        finished=now(),
        versions=versions,
        work={"fits": driver.n_fits, "reused": driver.n_reused, "threads": driver.runner.n_threads},
        data=DataRecord(
            fingerprint=driver.checked.fingerprint,
            months=ends(range(panel.n_complete)),
            n_assets=panel.panel.sizes["asset"],
            chunk_size=panel.chunk_size,
            simulated=bool(attrs.get("simulated")),
            title=str(attrs.get("title") or ""),
            caveat=str(attrs.get("caveat") or ""),
            country=str(attrs.get("country") or ""),
            store="" if panel.store is None else redacted(panel.store.url),
        ),
        models=plan.models,
        lost={name: _lost(driver.checked, model) for name, model in plan.models.items()},
        splits=splits,
        strategies={n: describe_entry(entry, plan.nested[n]) for n, entry in plan.entries.items()},
        cells=[_describe_cell(driver, cell, cell.name in failed) for cell in driver.cells],
        **rest,
    )


def describe_entry(entry: Entry, nests: Sequence[str] = ()) -> StrategyRecord:
    """What the manifest says of one strategy. Secrets among its options are left out."""
    strategy = entry.plugin.strategy
    described = redacted_settings(describe(strategy)) | {
        "code": entry.plugin.digest[:16],
        "combines": [source.name for source in entry.sources],
        "output": entry.output,
        "tables": [table.name for table in entry.tables if table.name != "selection"],
        "two_pass": isinstance(strategy, TwoPass),
        "benchmark_for": vars(type(strategy)).get("benchmark_for"),
        "nests": nests,
        "advice_on_wild_forecasts": entry.advice,
        "default_name": default_name(type(strategy)),
    }
    if entry.candidates:
        inner = (e for e in entry.family() if not e.candidates)
        described["candidates"] = {e.plugin.digest[:16]: describe_entry(e) for e in inner}
    return StrategyRecord.model_validate(described)


def fit_warnings(by_cell: Mapping[CellName, CellTables], selection: pd.DataFrame) -> Iterator[str]:
    """A paragraph on each strategy whose fits warned or did not converge, and on failed tables."""
    warned: dict[str, list[str]] = {}
    for (_, _, strategy), tables in by_cell.items():
        warned.setdefault(strategy, []).extend(tables.warnings)
    for name, messages in warned.items():
        paragraph = quote_warnings(name, messages)
        converged = selection.loc[selection["strategy"] == name, "converged"]
        if not converged.all():
            paragraph = (
                f"{(~converged).sum()} of the {len(converged)} fits of {name} did not converge, "
                "and forecast from their last iteration. See `converged` in the table selection. "
                f"{paragraph}"
            )
        if paragraph:
            yield paragraph.strip()
    yield from dict.fromkeys(
        f"{strategy}: {problem}"
        for (_, _, strategy), tables in by_cell.items()
        for problem in tables.problems
    )


def price_warnings(checked: CheckedPanel) -> Iterator[str]:
    """A sentence on returns that are so large that they may be bad prices, if there are any."""
    if huge := checked.huge_returns:
        yield (
            f"Check the prices: the panel holds {counted(len(huge), 'return')} above {HUGE:+,.0%}, "
            f"the largest {huge[0].value:+,.0%} for {huge[0].asset} in {huge[0].month}. One bad "
            "price can decide a score. See the audit that `twopass info` prints."
        )


def fit_notes(by_cell: Mapping[CellName, CellTables], choices: pd.DataFrame) -> Iterator[str]:
    """A sentence on each strategy's failed candidates, and on the first of its fits' notes."""
    for name, rows in choices[choices["loss"].isna()].groupby("strategy", sort=False):
        first = rows.iloc[0]
        yield (
            f"{name} chose without {len(rows)} of its candidates' trials; see the table choices. "
            f"The first is {first['candidate']}: {first['note']}"
        )
    notes: dict[str, list[str]] = {}
    for (_, _, strategy), tables in by_cell.items():
        notes.setdefault(strategy, []).extend(tables.notes())
    for name, own in notes.items():
        distinct = list(dict.fromkeys(own))
        shown = distinct[:_NOTES_SHOWN]
        if len(distinct) > len(shown):
            shown.append(f"The table fit_notes has {len(distinct) - len(shown)} more.")
        if shown:
            yield f"{name}: {' '.join(shown)}"


def _lost(checked: CheckedPanel, model: Variables) -> LostRecord:
    coverage = checked.coverage[model]
    lacking = zip(model.characteristics, coverage.n_lacking.tolist(), strict=True)
    return LostRecord(
        n_lost=coverage.n_lost,
        n_kept=int(coverage.n_observed.sum()),
        by_characteristic={name: count for name, count in lacking if count},
    )


def _describe_cell(driver: Driver, cell: Cell, failed: bool) -> CellRecord:
    jobs = driver.fitted_jobs(cell)
    fits = [str(driver.keys_of(job, diagnosed=job is jobs[-1])) if job else "" for job in jobs]
    record = CellRecord(name=cell.name, key=cell.key, failed=failed, fits=fits)
    if not cell.entry.candidates:
        return record
    chosen = [job.plugin.digest[:16] if job else "" for job in jobs]
    return record.model_copy(update={"chosen": chosen})
