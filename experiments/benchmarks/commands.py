"""Whole `twopass` commands, timed in processes of their own."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

PAPERS_ASSETS = 6874
WIDE_TABLE = "-m", "experiments.benchmarks.wide_table"
DECADE = 'test = ["2010-01", "2019-12"]'


@dataclass(frozen=True)
class Row:
    """One measured ratio, and its target."""

    work: str
    ratio: float
    unit: str
    target: float
    higher_is_better: bool = False

    def __str__(self) -> str:
        is_met = self.ratio >= self.target if self.higher_is_better else self.ratio <= self.target
        bound = f"at {'least' if self.higher_is_better else 'most'} {self.target:g}"
        verdict = "met" if is_met else "MISSED"
        return f"{self.work:<52}{self.ratio:>6.2f} {self.unit:<22}{bound:<15}{verdict}"


def print_rows(benchmark: object, names: list[str]) -> None:
    """Print the rows that the benchmark's methods of these names yield, and then all together."""
    rows = []
    for name in names:
        print(f"{name}:", flush=True)
        for row in getattr(benchmark, name.replace("-", "_"))():
            print(f"  {row}", flush=True)
            rows.append(row)
    print("", *rows, sep="\n")


@dataclass(frozen=True)
class Timing:
    """A command's seconds, and the largest resident sizes in MB, sampled five times a second."""

    seconds: float
    client: float
    worker: float

    def __str__(self) -> str:
        worker = f", worker {self.worker:.0f} MB" if self.worker else ""
        return f"{self.seconds:.1f} s; peak memory: client {self.client:.0f} MB{worker}"


@dataclass(frozen=True)
class Install:
    """An interpreter that has twopass, and the folder that its compiled kernels go to."""

    python: Path
    cache: Path

    def command(self, *arguments: object) -> list[str]:
        return [str(self.python), *map(str, arguments)]

    @property
    def environment(self) -> dict[str, str]:
        return os.environ | {"NUMBA_CACHE_DIR": str(self.cache)}

    def time(self, *arguments: object) -> Timing:
        """Run Python with these arguments."""
        started, peaks, ended = time.perf_counter(), {}, threading.Event()
        process = psutil.Popen(
            self.command(*arguments), env=self.environment, stdout=subprocess.DEVNULL
        )

        def sample() -> None:
            while not ended.wait(0.2):
                with suppress(psutil.Error):
                    for member in (process, *process.children(recursive=True)):
                        size = member.memory_info().rss / 1e6
                        peaks[member.pid] = max(peaks.get(member.pid, 0), size)

        sampler = threading.Thread(target=sample, daemon=True)
        sampler.start()
        process.communicate()  # psutil's own wait polls, and would end late
        seconds = time.perf_counter() - started
        ended.set()
        sampler.join()
        if process.returncode:
            raise SystemExit(f"This failed: {' '.join(self.command(*arguments))}")
        return Timing(seconds, peaks.pop(process.pid, 0), max(peaks.values(), default=0))

    def twopass(self, *arguments: object) -> Timing:
        return self.time("-m", "twopass", *arguments, "--quiet")

    def import_wide_table(self, scratch: Path, n_stocks: int) -> tuple[Path, Timing]:
        """Write a table of 94 characteristics into a new folder, and time its import."""
        folder = Path(tempfile.mkdtemp(dir=scratch))
        self.time(*WIDE_TABLE, "write", folder, n_stocks)
        store = folder / "panel.zarr"
        timing = self.twopass("import", folder / "recipe.toml", "--out", store)
        print(f"  The import of {n_stocks:,} stocks: {timing}", flush=True)
        return store, timing

    def compile_kernels(self) -> None:
        """Fill the cache, so that no later command pays for it."""
        shape = "n_assets=20, n_months=240, n_instruments=4, n_characteristics=5"
        self.time("-c", f"import twopass as t; t.fit(t.simulate_panel({shape})[0], 'aogl')")

    def run_aogl(self, label: str, store: Path, split: str, workers: int, *flags: str) -> Timing:
        """Run `aogl` on one split into a new folder, with workers limited to 2 GB, and print it."""
        campaign = write_campaign(store, ["aogl"], split)
        out, limit = campaign.with_name("run"), ["--memory-limit", "2GB"] if workers > 1 else []
        timing = self.twopass("run", campaign, "--out", out, "--workers", workers, *limit, *flags)
        stages = json.loads((out / "manifest.json").read_text())["seconds"]
        print(
            f"  {label}: {timing}\n    stages in seconds: {json.dumps(stages)}\n    run folder "
            f"{_megabytes(out):.0f} MB, of which fits {_megabytes(out / 'fits.zarr'):.0f} MB",
            flush=True,
        )
        return timing


def this_checkout(scratch: Path) -> Install:
    return Install(Path(sys.executable), scratch / "kernels")


def write_campaign(store: Path, strategies: list[str], split: str, model: str = "") -> Path:
    """A campaign's file, in a new folder beside the store."""
    campaign = Path(tempfile.mkdtemp(dir=store.parent), "campaign.toml")
    lines = [f"panel = {json.dumps(str(store))}", f"strategies = {json.dumps(strategies)}"]
    campaign.write_text("\n".join([*lines, model, "[splits.test]", split, ""]))
    return campaign


def _megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6
