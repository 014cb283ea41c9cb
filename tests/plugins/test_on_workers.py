"""Plug-ins from a script and a file, on real workers; and clusters that come and go."""

import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import numpy as np
import pytest

import twopass
from experiments.examples import one_factor
from tests.helpers import SPLIT, assert_same_results, command
from tests.processes import background, wait_until

pytestmark = pytest.mark.slow

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
SCRIPT = """
import numpy as np, pandas as pd, twopass

with open("runs.txt", "a") as log:
    log.write("x")

class Trimmed(twopass.PerAssetStrategy):
    def fit(self, block, shared):
        import beside
        rows = pd.DataFrame({"r": np.arange(9.0)}).query("r < @LIMIT")
        return {"level": np.full(len(block.assets), len(rows) * beside.SCALE)}

    def forecast(self, month, fitted, shared):
        return fitted["level"]

panel = twopass.simulate_panel(n_assets=12)[0]
with twopass.cluster(workers=2):
    for LIMIT in (2, 2, 3):
        run = twopass.backtest(panel, Trimmed, {"s": {"test": ["2019-01", "2019-12"]}},
                               out="run", report=False, chunk_size=4)
        print(float(run.forecasts.max()), run.manifest["work"]["reused"])
"""
NODE = """
import asyncio, sys, distributed, twopass.workflows.backtest
async def main():
    options = dict(host="127.0.0.1", nthreads=1, dashboard_address="127.0.0.1:0", memory_limit=0)
    await asyncio.gather(*(distributed.Worker(sys.argv[1], **options).start() for _ in range(8)))
    await asyncio.sleep(600)
asyncio.run(main())
"""


def test_a_script_runs_once_and_its_values_reach_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "beside.py").write_text("SCALE = 0.03125")
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["0.0625", "0", "0.0625", "1", "0.09375", "0"], done.stderr
    assert (tmp_path / "runs.txt").read_text() == "x"


def test_an_iterating_plug_in_is_killed_on_two_workers_and_resumes(store, panel, tmp_path):
    (tmp_path / "c.toml").write_text(
        f"panel = 'panel.zarr'\nstrategies = ['{one_factor.__file__}:OneFactor']\n"
        "[splits.s]\ntest = ['2003-01', '2004-12']\nrefit_every = 2\n"
    )
    out = tmp_path / "run"
    arguments = command("run", tmp_path / "c.toml", "--out", out, "--workers", 2, "--no-report")
    with background(arguments, stdout=subprocess.DEVNULL) as process:
        wait_until(lambda: any(out.glob("fits.zarr/shared/*/0.0")))
        process.kill()
    assert (out / "unfinished.json").exists()
    subprocess.run(arguments, check=True, capture_output=True)
    run = twopass.open_run(out)
    assert 0 < run.manifest["work"]["reused"] < 12
    splits = {"s": SPLIT | {"refit_every": 2}}
    assert_same_results(run, twopass.backtest(panel, one_factor.OneFactor, splits, chunk_size=11))


def test_an_iterating_plug_in_passes_the_check():
    assert twopass.check_strategy(f"{one_factor.__file__}:OneFactor")["passed"].all()


@pytest.mark.filterwarnings("ignore")
def test_an_adaptive_cluster_starts_from_no_workers(panel):
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="200ms")
        with distributed.Client(cluster):
            fit = twopass.fit(panel, "historical-mean")
    assert fit.arrays["mean"] == pytest.approx(float(panel["returns"].mean("asset").mean()))


class Pausing(twopass.PerAssetStrategy):
    flag: str
    stage: str

    def pause(self, stage):
        if stage == self.stage and not Path(self.flag + ".lost").exists():
            Path(self.flag).touch()
            time.sleep(60)

    def fit(self, block, shared):
        self.pause("fit")
        return {"mean": np.nanmean(block.returns, axis=0)}

    def forecast(self, month, fitted, shared):
        self.pause("forecast")
        return fitted["mean"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("stage", ["fit", "forecast"])
def test_a_lost_node_fails_no_strategy(store, tmp_path, stage):
    strategy, flag = Pausing(flag=str(tmp_path / "flag"), stage=stage), tmp_path / "flag"
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        node, finished = [sys.executable, "-c", NODE, cluster.scheduler_address], threading.Event()

        def batch_system():
            with background(node, stderr=subprocess.DEVNULL) as first:
                wait_until(flag.exists)
                first.kill()
            flag.with_suffix(".lost").touch()
            with background(node, stderr=subprocess.DEVNULL):
                finished.wait(300)

        (thread := threading.Thread(target=batch_system)).start()
        try:
            client.wait_for_workers(8)
            run = twopass.backtest(store, strategy, {"s": SPLIT})
        finally:
            finished.set()
            thread.join()
    assert run.failures.empty
    assert_same_results(run, twopass.backtest(store, strategy, {"s": SPLIT}))
