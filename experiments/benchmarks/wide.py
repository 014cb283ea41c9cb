"""Time and memory on the field's standard panel: 30,000 stocks, 720 months, 94 characteristics.

P is the time of a plain pandas script that makes Fama-MacBeth forecasts with 30 yearly refits.
Runs are whole commands on two workers, tested on 1990 to 2019, with no report. The rows are:

  sums          historical-mean and fama-macbeth, with 30 refits
  ipca          the same with ipca
  hierarchical  one fit
  sklearn       one fit of a ridge regression
  rows          the row sums, against the same on a tenth of the stocks
  refits        360 monthly refits of fama-macbeth, against 30 yearly ones
  workers       the fitting on 32 workers whose strategy sleeps, against the ideal

The import is always timed, since the other rows need its store.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from experiments.benchmarks import commands
from experiments.benchmarks.commands import Row, Timing
from experiments.benchmarks.many_workers import time_sleeping_workers

_ROWS = ["sums", "ipca", "hierarchical", "sklearn", "rows", "refits", "workers"]
_SIMPLE = ["historical-mean", "fama-macbeth"]


class Benchmark:
    """The rows, which share a table, its store and the plain script's time."""

    def __init__(self, scratch: Path, *, quick: bool) -> None:
        self._scratch = scratch
        self._quick = quick
        self._install = commands.this_checkout(scratch)
        self._n_stocks = 1000 if quick else 30_000
        self._store, self._import_timing = self._install.import_wide_table(scratch, self._n_stocks)
        self._plain = self._install.time(*commands.WIDE_TABLE, "script", self._store.parent).seconds
        print(f"P is {self._plain:.1f} s", flush=True)

    def importing(self) -> Iterator[Row]:
        yield from self._time_and_memory("The import", self._import_timing, 5, 3)

    def sums(self) -> Iterator[Row]:
        work = "historical-mean and fama-macbeth, 30 refits"
        yield from self._time_and_memory(work, self._simple, 5, 2)

    def ipca(self) -> Iterator[Row]:
        timing = self._run([*_SIMPLE, "ipca"], 360 if self._quick else 12)
        yield from self._time_and_memory("The same with ipca", timing, 10, 2)

    def hierarchical(self) -> Iterator[Row]:
        yield _memory("hierarchical, one fit", self._run(["hierarchical"], 360), 2)

    def sklearn(self) -> Iterator[Row]:
        yield _memory("sklearn's ridge, one fit", self._run(["sklearn"], 360, limit="8GB"), 8)

    def rows(self) -> Iterator[Row]:
        n_stocks = self._n_stocks if self._quick else self._n_stocks // 10
        store, _ = self._install.import_wide_table(self._scratch, n_stocks)
        ratio = self._simple.seconds / self._run(_SIMPLE, 12, store=store).seconds
        yield Row("Ten times the rows", ratio, "times as long", 11)

    def refits(self) -> Iterator[Row]:
        monthly, yearly = (self._run(["fama-macbeth"], every).seconds for every in (1, 12))
        yield Row("360 refits of fama-macbeth against 30", monthly / yearly, "times as long", 2)

    def workers(self) -> Iterator[Row]:
        n_workers = 2 if self._quick else 32
        timing = time_sleeping_workers(
            self._scratch,
            n_workers=n_workers,
            n_assets=300 if self._quick else 6900,
            n_refits=2 if self._quick else 20,
            seconds=0.1 if self._quick else 4,
        )
        print(
            f"  {timing.n_block_fits} fits of a block in {timing.fitting:.1f} s, ideally "
            f"{timing.ideal:.1f} s\n  CPU of the client {timing.client_cpu:.1f} s; CPU of the "
            f"scheduler {timing.scheduler_cpu:.1f} s"
        )
        work = f"Fitting on {n_workers} sleeping workers"
        yield Row(work, timing.fitting / timing.ideal, "times the ideal", 1.1)

    @cached_property
    def _simple(self) -> Timing:
        return self._run(_SIMPLE, 12)

    def _run(
        self, strategies: list[str], every: int, *, store: Path | None = None, limit: str = "2GB"
    ) -> Timing:
        split = f'test = ["1990-01", "2019-12"]\nrefit_every = {every}'
        campaign = commands.write_campaign(store or self._store, strategies, split)
        out = campaign.with_name("run")
        flags = "--workers", 2, "--memory-limit", limit, "--no-report"
        timing = self._install.twopass("run", campaign, "--out", out, *flags)
        stages = json.loads((out / "manifest.json").read_text())["seconds"]
        print(f"  {timing}\n  stages in seconds: {json.dumps(stages)}", flush=True)
        return timing

    def _time_and_memory(
        self, work: str, timing: Timing, most_scripts: float, most_gigabytes: float
    ) -> Iterator[Row]:
        yield Row(work, timing.seconds / self._plain, "P", most_scripts)
        yield _memory(work, timing, most_gigabytes)


def _memory(work: str, timing: Timing, most_gigabytes: float) -> Row:
    return Row(work, max(timing.client, timing.worker) / 1000, "GB a process", most_gigabytes)


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--rows", nargs="+", choices=_ROWS, default=_ROWS)
    parser.add_argument("--quick", action="store_true", help="a small trial, not a measurement")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        commands.print_rows(Benchmark(Path(scratch), quick=args.quick), ["importing", *args.rows])


if __name__ == "__main__":
    main()
