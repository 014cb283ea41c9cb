"""What one rule of trading adds to a run, as whole commands on two workers. The rows are:

time    the rule "optimal" for five strategies, over 240 months of the real stocks
memory  the same for two strategies, on the table of 30,000 stocks and 94 characteristics
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import twopass
from experiments import panels
from experiments.benchmarks import commands
from experiments.benchmarks.commands import Row, Timing

_ROWS = ["time", "memory"]
_RULE = "[scoring.trading.optimal]\ncost = 0.005"
_FIVE = ["additive", "fama-macbeth", "ipca", "sklearn", "combination"]


class Benchmark:
    """The rows, which share a scratch folder."""

    def __init__(self, scratch: Path, store: str | None, *, quick: bool) -> None:
        self._scratch = scratch
        self._store = store
        self._quick = quick
        self._install = commands.this_checkout(scratch)

    def time(self) -> Iterator[Row]:
        store = self._scratch / "stocks.zarr"
        twopass.save_panel(panels.base_panel(self._store, quick=self._quick), store)
        without, trading = (self._run(store, _FIVE, rule) for rule in ("", _RULE))
        yield Row("One rule for five strategies", trading.seconds - without.seconds, "s more", 30)

    def memory(self) -> Iterator[Row]:
        store = self._install.import_wide_table(self._scratch, 100 if self._quick else 30_000)[0]
        timing = self._run(store, ["fama-macbeth", "combination"], _RULE)
        gigabytes = max(timing.client, timing.worker) / 1000
        yield Row("One rule on the wide table", gigabytes, "GB a process", 2)

    def _run(self, store: Path, strategies: list[str], rule: str) -> Timing:
        campaign = commands.write_campaign(store, strategies, 'test = ["2000-01", "2019-12"]', rule)
        flags = "--workers", 2, "--memory-limit", "2GB", "--no-report"
        timing = self._install.twopass("run", campaign, "--out", campaign.with_name("run"), *flags)
        print(f"  {'With' if rule else 'Without'} the rule: {timing}", flush=True)
        return timing


def main() -> None:
    parser = panels.parser_with_panel(__doc__)
    parser.add_argument("--rows", nargs="+", choices=_ROWS, default=_ROWS)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        commands.print_rows(Benchmark(Path(scratch), args.panel, quick=args.quick), args.rows)


if __name__ == "__main__":
    main()
