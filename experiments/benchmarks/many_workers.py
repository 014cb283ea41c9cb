"""A cluster of many workers on one small machine: the strategy sleeps instead of computing."""

import json
import math
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from distributed import Client

import twopass
from twopass.panel.store import CHUNK_SIZE

_CAMPAIGN = """panel = "sleep.zarr"
strategies = [{{ name = "sleeper", use = "sleeper.py:Sleeper", seconds = {seconds} }}]
splits.test = {{ test = ["2000-01", "{last_year}-12"], refit_every = 12 }}
"""
_STRATEGY = """import time

import numpy as np

import twopass


class Sleeper(twopass.PerAssetStrategy):
    seconds: float
    min_months: int = 0

    def fit(self, block, shared):
        time.sleep(self.seconds)
        return {"mean": np.nan_to_num(block.returns).mean(axis=0)}

    def forecast(self, month, fitted, shared):
        return fitted["mean"]
"""


@dataclass(frozen=True)
class ClusterTiming:
    """Seconds of one campaign. The CPU times cover the whole command, not only the fitting."""

    fitting: float
    ideal: float
    client_cpu: float
    scheduler_cpu: float
    n_block_fits: int


def time_sleeping_workers(
    folder: Path, *, n_workers: int, n_assets: int, n_refits: int, seconds: float
) -> ClusterTiming:
    """Run a campaign in which the fit of each block sleeps for so many seconds."""
    panel, _ = twopass.simulate_panel(n_assets=n_assets, n_months=360, start="1990-01")
    twopass.save_panel(panel, folder / "sleep.zarr")
    (folder / "sleeper.py").write_text(_STRATEGY)
    campaign = folder / "sleep.toml"
    campaign.write_text(_CAMPAIGN.format(seconds=seconds, last_year=1999 + n_refits))
    out = folder / "sleep-run"
    with _cluster(n_workers) as (address, scheduler):
        command = ["run", campaign, "--out", out, "--scheduler", address, "--no-report", "--quiet"]
        scheduler_before = sum(scheduler.cpu_times()[:2])
        client_before = _cpu_of_ended_children()
        subprocess.run(
            [sys.executable, "-m", "twopass", *command], check=True, stdout=subprocess.DEVNULL
        )
        client_cpu = _cpu_of_ended_children() - client_before
        scheduler_cpu = sum(scheduler.cpu_times()[:2]) - scheduler_before
    fitting = json.loads((out / "manifest.json").read_text())["seconds"]["fitting"]
    n_block_fits = n_refits * math.ceil(n_assets / CHUNK_SIZE)
    ideal = n_block_fits * seconds / n_workers
    return ClusterTiming(fitting, ideal, client_cpu, scheduler_cpu, n_block_fits)


def _cpu_of_ended_children() -> float:
    return sum(psutil.Process().cpu_times()[2:4])


@contextmanager
def _cluster(n_workers: int) -> Iterator[tuple[str, psutil.Process]]:
    """A scheduler and its workers on the loopback address, each in a process of its own."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with ExitStack() as stack:

        def start(*arguments: str) -> psutil.Process:
            command = [sys.executable, "-m", "dask", *arguments, *local]
            process = psutil.Popen(command, stderr=subprocess.DEVNULL)
            stack.callback(_stop, process)
            return process

        scheduler = start("scheduler", "--port", str(port))
        for _ in range(n_workers):
            start("worker", address, "--nthreads", "1", "--no-nanny", "--memory-limit", "2GB")
        with Client(address, timeout=300) as client:
            client.wait_for_workers(n_workers, timeout=300)
        time.sleep(1)  # the workers' start would otherwise count as the scheduler's work
        yield address, scheduler


def _stop(process: psutil.Process) -> None:
    with suppress(psutil.Error):
        process.kill()
        process.wait()
