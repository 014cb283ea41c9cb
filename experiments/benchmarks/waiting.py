"""How long users wait. Each target is a ratio of two times from this one run.

L is the time of importing xarray, zarr, numba and matplotlib.pyplot. The rows are:

  small      50 assets, 300 months and four strategies; then the same with every fit reused
  demo       the first `twopass demo`, with no kernel compiled
  refits     240 monthly expanding refits at the paper's size
  path       the penalty path against adelie at its default tolerance
  workers    24 refits at the paper's size in one process, against two workers
  time-left  the time left on a campaign's bar, against the time that it then took
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from statistics import median

import xarray as xr

import twopass
from experiments import panels
from experiments.benchmarks import commands, speed, time_left
from experiments.benchmarks.commands import DECADE, PAPERS_ASSETS, Install, Row

_TWO_DECADES = 'test = ["2000-01", "2019-12"]'
_IMPORTS = "import xarray, zarr, numba, matplotlib.pyplot"


class Benchmark:
    """The rows, which share their install and panels."""

    def __init__(self, args: argparse.Namespace, scratch: Path) -> None:
        self._args, self._scratch = args, scratch
        self._install = commands.this_checkout(scratch)

    def small(self) -> Iterator[Row]:
        store, install = self._scratch / "small.zarr", self._warm
        twopass.save_panel(
            twopass.simulate_panel(n_assets=50, n_months=300, start="1995-01")[0], store
        )
        strategies, rounds = ["aogl", "alasso", "time-invariant", "historical-mean"], []
        for _ in range(self._args.repeats):
            campaign = commands.write_campaign(store, strategies, DECADE)
            run = "run", campaign, "--out", campaign.with_name("run")
            timings = install.time("-c", _IMPORTS), install.twopass(*run)
            rounds.append([t.seconds for t in (*timings, install.twopass(*run, "--no-report"))])
        unit, first, again = map(median, zip(*rounds, strict=True))
        print(f"  L {unit:.2f} s, the first run {first:.2f} s, the second {again:.2f} s")
        yield Row("50 assets, four strategies, with the report", first / unit, "L", 4)
        yield Row("The same with --no-report, all reused", again / unit, "L", 2)

    def demo(self) -> Iterator[Row]:
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        fresh = replace(self._install, cache=folder / "kernels")
        print(f"  {fresh.twopass('demo', '--out', folder / 'demo')}")
        yield from ()

    def refits(self) -> Iterator[Row]:
        every = 120 if self._args.quick else 1
        count, split = self._assets(PAPERS_ASSETS), f"{_TWO_DECADES}\nrefit_every = {every}"
        work = f"{240 // every} refits of {count:,} assets"
        self._warm.run_aogl(work, self._store(count), split, 2)
        yield from ()

    def path(self) -> Iterator[Row]:
        ratios = speed.compare_paths(self._base, speed.DEFAULT_PEERS, quick=self._args.quick)
        yield Row("The path against adelie's default", min(ratios), "times as fast", 10, True)

    def workers(self) -> Iterator[Row]:
        count, install, ratios = self._assets(PAPERS_ASSETS), self._warm, []
        store, split = (
            self._store(count),
            f"{DECADE}\nrefit_every = {60 if self._args.quick else 5}",
        )
        for _ in range(self._args.repeats):
            one, two = (
                install.run_aogl(f"--workers {n}", store, split, n, "--no-report") for n in (1, 2)
            )
            ratios.append(one.seconds / two.seconds)
        work = f"Two workers on {count:,} assets, median of {len(ratios)}"
        yield Row(work, median(ratios), "times as fast as one", 1.85, True)

    def time_left(self) -> Iterator[Row]:
        store, model = self._scratch / "histories.zarr", ""
        if self._args.panel:
            store.symlink_to(Path(self._args.panel).absolute())
            model = '[models.carhart]\nfactors = ["Mkt-RF", "HML", "SMB", "Mom"]'
        else:
            twopass.save_panel(self._base, store)
        strategies = ["aogl", "time-invariant", "fama-macbeth", "historical-mean"]
        split = f"{_TWO_DECADES}\nrefit_every = 24"
        campaign = commands.write_campaign(store, strategies, split, model)
        run = "run", campaign, "--out", campaign.with_name("run"), "--no-report"
        factor = time_left.worst_factor(self._warm, *run)
        yield Row("The time left, from a fifth of the way on", factor, "times off at worst", 2)

    @cached_property
    def _base(self) -> xr.Dataset:
        return panels.with_history(panels.base_panel(self._args.panel, quick=self._args.quick))

    @cached_property
    def _warm(self) -> Install:
        self._install.compile_kernels()
        return self._install

    def _assets(self, full: int) -> int:
        return 20 if self._args.quick else max(round(self._args.scale * full), 20)

    def _store(self, n_assets: int) -> Path:
        store = self._scratch / f"{n_assets}.zarr"
        if not store.exists():
            twopass.save_panel(panels.at_paper_width(self._base, n_assets), store)
        return store


def main() -> None:
    names = ["small", "demo", "refits", "path", "workers", "time-left"]
    parser = panels.parser_with_panel(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--rows", nargs="+", choices=names, default=names)
    parser.add_argument(
        "--scale", type=float, default=1, help="share of the assets, for refits and workers"
    )
    parser.add_argument("--repeats", type=int, default=5, help="of the rows small and workers")
    args = parser.parse_args()
    args.repeats = 1 if args.quick else args.repeats
    with tempfile.TemporaryDirectory() as scratch:
        commands.print_rows(Benchmark(args, Path(scratch)), args.rows)


if __name__ == "__main__":
    main()
