"""What `manifest.json` records of a run."""

import importlib.metadata
import platform
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from typing import Any

from twopass.engine.driver import Driver
from twopass.engine.planning.jobs import CellName, Job
from twopass.engine.planning.lineup import Entry
from twopass.engine.planning.plan import Cell
from twopass.plugins.registry import describe
from twopass.two_pass.strategy import TwoPass
from twopass.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "zarr", "dask")


def describe_run(
    driver: Driver, failed: Collection[CellName], fingerprint: str, marks: Sequence[float]
) -> dict[str, Any]:
    """`marks` are the clock's readings at the start and after each stage."""
    plan, panel = driver.plan, driver.panel

    def ends(rows: range) -> list[str]:
        return [str(plan.months[rows[0]]), str(plan.months[rows[-1]])]

    attrs = panel.panel.attrs
    stages = zip(("checking", "fitting", "forecasting", "scoring"), marks, marks[1:], strict=False)
    return {
        "finished": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "versions": {"twopass": __version__, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "seconds": {stage: round(stop - start, 2) for stage, start, stop in stages},
        "work": {
            "fits": driver.n_fits,
            "reused": driver.n_reused,
            "threads": driver.runner.n_threads,
        },
        "data": {
            "fingerprint": fingerprint,
            "months": ends(range(panel.n_complete)),
            "n_assets": panel.panel.sizes["asset"],
            "chunk_size": panel.chunk_size,
            "simulated": bool(attrs.get("simulated", False)),
        }
        | {key: str(attrs.get(key) or "") for key in ("title", "caveat", "country")},
        "models": {name: vars(variables) for name, variables in plan.models.items()},
        "splits": {
            name: split.model_dump(mode="json")
            | {
                "test": ends(plan.test_rows(name)),
                "refits": [ends(r.train) for r in plan.refits[name]],
            }
            for name, split in plan.splits.items()
        },
        "strategies": {name: describe_entry(entry) for name, entry in plan.entries.items()},
        "cells": [_describe_cell(driver, cell, cell.name in failed) for cell in driver.cells],
    }


def describe_entry(entry: Entry) -> dict[str, Any]:
    described = describe(entry.plugin.strategy) | {
        "code": entry.plugin.digest[:16],
        "combines": [source.name for source in entry.sources],
        "tables": [table.name for table in entry.tables if table.name != "selection"],
        "two_pass": isinstance(entry.plugin.strategy, TwoPass),
    }
    if entry.candidates:
        inner = (e for e in entry.family() if not e.candidates)
        described["candidates"] = {e.plugin.digest[:16]: describe_entry(e) for e in inner}
    return described


def _describe_cell(driver: Driver, cell: Cell, failed: bool) -> dict[str, Any]:
    """A refit has its job's key, its first pass's and its record's, if it has a fit."""
    settled = [driver.settled(forecaster) for forecaster in cell.forecasters]
    jobs = [
        j if isinstance(j, Job) and j.plugin.digest not in driver.plan.outside else None
        for j in settled
    ]
    described: dict[str, Any] = {"name": cell.name, "key": cell.key, "failed": failed}
    described["fits"] = [
        f"{job.key} {job.assets_key} {driver.record_key(job) if job is jobs[-1] else job.key}"
        if job
        else ""
        for job in jobs
    ]
    if cell.entry.candidates:
        described["chosen"] = [job.plugin.digest[:16] if job else "" for job in jobs]
    return described
