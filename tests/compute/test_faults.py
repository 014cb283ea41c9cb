"""Real processes, killed or starved. A rerun must give an undisturbed run's numbers."""

import os
import resource
import signal
import subprocess
from contextlib import contextmanager

import distributed
import psutil
import pytest

import twopass
from tests.helpers import assert_same_results, cli, command, small_panel
from tests.processes import background, dask_cluster, is_gone, wait_until

pytestmark = pytest.mark.slow

CAMPAIGN = """panel = "panel.zarr"
strategies = ["aogl", "hybrid", "historical-mean"]
[splits.s]
test = ["2003-01", "2004-12"]
refit_every = 3
"""
DEADLY = """
import os
import twopass

class Deadly(twopass.PerAssetStrategy):
    def fit(self, block, shared):
        os._exit(9)

    def forecast(self, month, fitted, shared):
        raise AssertionError
"""
DEADLY_FORECAST = """
import os
import numpy as np
import twopass

class Deadly(twopass.PerAssetStrategy):
    def fit(self, block, shared):
        return {}

    def forecast(self, month, fitted, shared):
        return os._exit(9) if month.assets[0] < "a040" else np.zeros(len(month.assets))
"""
INTERRUPTED_IN_A_FINALISER = """
import signal
import time
import twopass

class Finaliser:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

class Slow(twopass.PerAssetStrategy):
    def fit(self, block, shared):
        Finaliser()
        for _ in range(100):
            time.sleep(0.1)
        raise AssertionError("the interrupt was lost")

    def forecast(self, month, fitted, shared):
        raise AssertionError
"""


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    twopass.save_panel(small_panel(n_assets=120), folder / "panel.zarr", chunk_size=40)
    (folder / "c.toml").write_text(CAMPAIGN)
    return folder / "c.toml"


@pytest.fixture(scope="module")
def undisturbed(campaign):
    return twopass.run_campaign(campaign, campaign.parent / "undisturbed", report=False)


@contextmanager
def running(campaign, out, until):
    """The run, once a file like `until` is there, and its child processes."""
    arguments = command("run", campaign, "--out", out, "--workers", 2, "--no-report")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell's background jobs inherit an ignored SIGINT; a terminal's do not.
    options = {
        "start_new_session": True,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with background(arguments, **pipes, **options) as process:
        wait_until(lambda: any(out.glob(until)) or process.poll() is not None)
        assert process.poll() is None
        children = psutil.Process(process.pid).children(recursive=True)
        assert len(children) >= 2
        yield process, children
        process.wait(180)
        wait_until(lambda: all(map(is_gone, children)), 30)


def run_plug_in(campaign, folder, code, name, *, workers, **options):
    """The campaign with one fit, and the class `name` in place of aogl, into `folder / "run"`."""
    (folder / "own.py").write_text(code)
    text = CAMPAIGN.replace('"aogl"', f'"own.py:{name}"').replace("every = 3", "every = 24")
    (folder / "c.toml").write_text(text)
    paths = [folder / "c.toml", "--panel", campaign.parent / "panel.zarr", "--out", folder / "run"]
    flags = [] if workers is None else ["--workers", workers]
    return cli("run", *paths, *flags, "--no-report", **options)


def resume(campaign, out, undisturbed):
    with pytest.raises(twopass.StorageError, match="unfinished"):
        twopass.open_run(out)
    run = twopass.run_campaign(campaign, out, report=False)
    assert_same_results(undisturbed, run)
    return run.manifest["work"]["reused"]


@pytest.mark.parametrize(
    ("moment", "reused"),
    [
        ("unfinished.json", 0),
        ("fits.zarr/assets/*/1.0", 0),
        ("fits.zarr/shared/*/0.0", 1),
        ("forecasts.zarr/*/forecast/.zarray", 24),
    ],
)
def test_the_client_is_killed(campaign, undisturbed, tmp_path, moment, reused):
    with running(campaign, tmp_path, moment) as (process, _):
        process.kill()
    assert resume(campaign, tmp_path, undisturbed) >= reused


def test_ctrl_c(campaign, undisturbed, tmp_path):
    with running(campaign, tmp_path, "fits.zarr/shared/*/0.0") as (process, _):
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "Run the same command to resume" in errors and "Traceback" not in errors
    assert resume(campaign, tmp_path, undisturbed) >= 1


def test_an_interrupt_that_python_drops_is_sent_again(campaign, tmp_path):
    done = run_plug_in(campaign, tmp_path, INTERRUPTED_IN_A_FINALISER, "Slow", workers=1)
    assert done.returncode == 130
    assert "Interrupted" in done.stderr and "Traceback" not in done.stderr


def test_a_worker_is_killed_and_a_second_run_is_refused(campaign, undisturbed, tmp_path):
    with running(campaign, tmp_path, "fits.zarr/assets/*/1.0") as (process, children):
        next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
        with pytest.raises(twopass.StorageError, match="in use"):
            twopass.run_campaign(campaign, tmp_path)
        errors = process.communicate(timeout=180)[1]
    assert process.returncode == 0, errors
    assert "Traceback" not in errors
    assert_same_results(undisturbed, twopass.open_run(tmp_path))


@pytest.mark.parametrize(
    ("code", "workers"), [(DEADLY, 2), (DEADLY_FORECAST, None)], ids=["fit", "forecast"]
)
def test_a_strategy_that_kills_its_workers_fails_alone(campaign, tmp_path, code, workers):
    # Dask gives up on a worker that is away for this long, unless twopass overrides it.
    env = {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1ms"}
    done = run_plug_in(campaign, tmp_path, code, "Deadly", workers=workers, env=env)
    assert done.returncode == 1, done.stderr
    run = twopass.open_run(tmp_path / "run")
    assert list(run.failures["strategy"]) == ["Deadly"]
    assert "Training on 1990-01 to 2002-12" in run.failures["message"][0]
    assert set(run.metrics["strategy"]) == {"hybrid", "historical-mean"}


@pytest.mark.parametrize(
    ("victim", "message"),
    [("worker", "The scheduler has no workers"), ("scheduler", "connection to the scheduler")],
)
def test_a_cluster_that_goes_away_ends_the_run(campaign, undisturbed, tmp_path, victim, message):
    out = tmp_path / "run"
    patience = os.environ | {"DASK_TWOPASS__WORKER_TIMEOUT": "3s" if victim == "worker" else "5m"}
    with dask_cluster(tmp_path / "cluster") as address:
        with distributed.Client(address) as client:
            client.wait_for_workers(2)
        (parent,) = [p for p in psutil.Process().children() if victim in p.cmdline()]
        arguments = command("run", campaign, "--out", out, "--scheduler", address, "--no-report")
        with background(arguments, stderr=subprocess.PIPE, text=True, env=patience) as process:
            wait_until(lambda: any(out.glob("fits.zarr/assets/*/1.0")))
            for doomed in [parent, *parent.children(recursive=True)]:
                doomed.kill()
            errors = process.communicate(timeout=180)[1]
    assert process.returncode == 2
    assert message in errors and "Traceback" not in errors
    resume(campaign, out, undisturbed)


def test_a_full_disk(campaign, undisturbed, tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=400k", "tmpfs", tmp_path]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a small disk")
    try:
        done = cli("run", campaign, "--out", tmp_path, "--workers", 2, "--no-report")
        assert done.returncode == 2
        assert "No space left" in done.stderr and "Traceback" not in done.stderr
        subprocess.run(["mount", "-o", "remount,size=50m", tmp_path], check=True)
        resume(campaign, tmp_path, undisturbed)
    finally:
        subprocess.run(["umount", "-l", tmp_path], check=True)


def test_a_write_that_the_disk_cuts_short(campaign, undisturbed, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = cli("run", campaign, "--out", tmp_path, "--workers", 1, "--no-report", preexec_fn=limit)
    assert done.returncode == 2
    assert "Cannot write" in done.stderr and "Traceback" not in done.stderr
    resume(campaign, tmp_path, undisturbed)
