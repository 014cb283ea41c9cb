"""`additive` against boosted trees, as whole commands on two workers with no report. The rows are:

  refits  20 yearly refits on the real stocks, by the clock
  wide    one fit on the table of 30,000 stocks and 94 characteristics, in CPU time

The boosting has 150 trees of depth 4, each on half of the characteristics.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

import twopass
from experiments import panels
from experiments.benchmarks import commands
from experiments.benchmarks.commands import Row, Timing

_ROWS = ["refits", "wide"]
_STRATEGIES = {
    "additive": 'use = "additive"',
    "boosting": """use = "sklearn"
regressor = "sklearn.ensemble.HistGradientBoostingRegressor"
target = "demeaned"

[strategies.parameters]
max_depth = 4
max_iter = 150
learning_rate = 0.03
max_features = 0.5
min_samples_leaf = 500
early_stopping = false""",
}


class Benchmark:
    """The rows, which share a scratch folder."""

    def __init__(self, scratch: Path, store: str | None, *, quick: bool) -> None:
        self._scratch = scratch
        self._store = store
        self._quick = quick
        self._install = commands.this_checkout(scratch)

    def refits(self) -> Iterator[Row]:
        store = self._store or self._scratch / "simulated.zarr"
        if self._store is None:
            twopass.save_panel(panels.base_panel(None, quick=self._quick), store)
        split = f'test = ["2000-01", "2019-12"]\nrefit_every = {240 if self._quick else 12}'
        ours, theirs = (self._run(name, store, split, "2GB")[0] for name in _STRATEGIES)
        yield Row("20 yearly refits", ours.seconds / theirs.seconds, "of boosting's time", 0.5)

    def wide(self) -> Iterator[Row]:
        store = self._install.import_wide_table(self._scratch, 100 if self._quick else 30_000)[0]
        ours, our_cpu = self._run("additive", store, commands.DECADE, "2GB")
        _, their_cpu = self._run("boosting", store, commands.DECADE, "12GB")
        yield Row("One fit on the wide table", our_cpu / their_cpu, "of boosting's CPU", 4)
        yield Row("One fit on the wide table", ours.worker / 1000, "GB a worker", 2)

    def _run(self, name: str, store: Path | str, split: str, limit: str) -> tuple[Timing, float]:
        """A command's timing, and the CPU seconds of all its processes."""
        campaign = Path(tempfile.mkdtemp(dir=self._scratch), "campaign.toml")
        lines = [
            'panel = "given.zarr"',
            "[[strategies]]",
            _STRATEGIES[name],
            "[splits.test]",
            split,
        ]
        campaign.write_text("\n".join(lines))
        flags = "--panel", store, "--workers", 2, "--memory-limit", limit, "--no-report"
        before = sum(psutil.Process().cpu_times()[2:4])
        timing = self._install.twopass("run", campaign, "--out", campaign.with_name("run"), *flags)
        cpu = sum(psutil.Process().cpu_times()[2:4]) - before
        fits = twopass.open_run(campaign.with_name("run")).selection["seconds"].sum()
        print(f"  {name}: {timing}; CPU {cpu:.0f} s; fits {fits:.0f} s", flush=True)
        return timing, cpu


def main() -> None:
    parser = panels.parser_with_panel(__doc__)
    parser.add_argument("--rows", nargs="+", choices=_ROWS, default=_ROWS)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        commands.print_rows(Benchmark(Path(scratch), args.panel, quick=args.quick), args.rows)


if __name__ == "__main__":
    main()
