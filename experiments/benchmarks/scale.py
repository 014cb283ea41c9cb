"""Whole campaigns at the paper's size: 6,874 assets, 678 months, d = 219.

  size     one fit and ten years of forecasts, then the same with ten times the assets
  workers  24 refits in one process, then on two workers
  refits   240 monthly expanding refits

Each campaign is the command `twopass run` in a process of its own, with workers limited to 2 GB.
Memory is each process's largest resident size, sampled five times a second.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import twopass
from experiments import panels

PAPERS_ASSETS = 6874


def measure(label: str, store: Path, split: str, workers: int, *flags: str) -> float:
    folder = Path(tempfile.mkdtemp(dir=store.parent))
    campaign, out = folder / "campaign.toml", folder / "run"
    campaign.write_text(f'strategies = ["aogl"]\n[splits.test]\n{split}\n')
    command = [sys.executable, "-m", "twopass", "run", campaign, "--panel", store, "--out", out]
    command += ["--workers", str(workers), "--quiet", *flags]
    command += ["--memory-limit", "2GB"] if workers > 1 else []
    started, peaks = time.perf_counter(), {}
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            for member in (process, *process.children(recursive=True)):
                peaks[member.pid] = max(peaks.get(member.pid, 0), member.memory_info().rss / 1e6)
        time.sleep(0.2)
    seconds = time.perf_counter() - started
    if process.returncode:
        raise SystemExit(f"{label}: the campaign failed.")
    client, run = peaks.pop(process.pid), twopass.open_run(out)
    worker = f", worker {max(peaks.values()):.0f} MB" if workers > 1 else ""
    selected = (run.selection["n_kept"] * run.selection["mean_regressors"]).sum()
    sizes = [_megabytes(place) for place in (out, out / "fits.zarr")]
    print(
        f"{label}: {seconds:.0f} s; peak memory: client {client:.0f} MB{worker}\n"
        f"  stages in seconds: {json.dumps(run.manifest['seconds'])}\n"
        f"  {run.selection['n_fitted'].sum():,} first passes took "
        f"{run.selection['seconds'].sum():.0f} "
        f"worker-seconds; {selected:,.0f} coefficients selected among the kept\n"
        f"  run folder {sizes[0]:.0f} MB, of which fits {sizes[1]:.0f} MB",
        flush=True,
    )
    return seconds


def _megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def main() -> None:
    parser = panels.parser_with_panel(__doc__)
    parser.add_argument("--only", choices=["size", "workers", "refits"])
    args = parser.parse_args()
    base = panels.with_history(panels.base_panel(args.panel, quick=args.quick))
    n_assets = 20 if args.quick else PAPERS_ASSETS
    twopass.fit(base.isel(asset=slice(20)), "aogl")  # so that no campaign pays for compiling
    with tempfile.TemporaryDirectory() as scratch:
        store, large = Path(scratch, "paper.zarr"), Path(scratch, "large.zarr")
        twopass.save_panel(panels.at_paper_width(base, n_assets), store)
        decade, decades = 'test = ["2010-01", "2019-12"]', 'test = ["2000-01", "2019-12"]'
        if args.only in (None, "size"):
            twopass.save_panel(panels.at_paper_width(base, 10 * n_assets), large)
            small = measure(f"{n_assets:,} assets", store, decade, 2, "--no-report")
            ratio = measure(f"{10 * n_assets:,} assets", large, decade, 2, "--no-report") / small
            print(f"Ten times the assets take {ratio:.1f}x the time (target: at most 11x).\n")
        if args.only in (None, "workers"):
            split = f"{decade}\nrefit_every = {60 if args.quick else 5}"
            one, two = (measure(f"--workers {n}", store, split, n, "--no-report") for n in (1, 2))
            print(f"Two workers are {one / two:.2f}x as fast as one (target: 1.8x).\n")
        if args.only in (None, "refits"):
            every = 60 if args.quick else 1
            measure(f"{240 // every} refits", store, f"{decades}\nrefit_every = {every}", 2)


if __name__ == "__main__":
    main()
