"""Schedulers and workers that twopass did not start, and an S3 server."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import fsspec
import pytest

import twopass
from tests.helpers import SPLIT, assert_same_results, cli
from tests.slow.processes import background, dask_cluster, free_port, wait_until

CAMPAIGN = """panel = "panel.zarr"
strategies = ["aogl", "fama-macbeth"]
[splits.s]
test = ["2003-01", "2004-12"]
"""
PLUG_IN = '''
import twopass
from {helper} import level

class Mine(twopass.PerAssetStrategy):
    """The asset's own mean."""

    def fit(self, block, shared):
        return {{"mean": level(block.returns)}}

    def forecast(self, month, fitted, shared):
        return fitted["mean"]
'''
HELPER = "import numpy\ndef level(returns):\n    return numpy.nanmean(returns, axis=0)\n"
PROJECT = """
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"
[project]
name = "own-mean"
version = "0.1"
[project.entry-points."twopass.strategies"]
own-mean = "own_mean:Mine"
unsound = "own_mean.nothing:Here"
"""


def run_on(address, tmp_path, **options):
    return cli(
        "run",
        "c.toml",
        "--out",
        "run",
        "--scheduler",
        address,
        "--no-report",
        cwd=tmp_path,
        **options,
    )


def test_a_file_and_an_installed_package_run_on_workers_that_see_neither(store, tmp_path):
    package, site = tmp_path / "package", tmp_path / "site"
    (package / "own_mean").mkdir(parents=True)
    (package / "pyproject.toml").write_text(PROJECT)
    (package / "own_mean" / "__init__.py").write_text(PLUG_IN.format(helper="own_mean.helper"))
    (package / "own_mean" / "helper.py").write_text(HELPER)
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--target", site, package], check=True
    )
    (tmp_path / "mine.py").write_text(PLUG_IN.format(helper="beside"))
    (tmp_path / "beside.py").write_text(HELPER)
    (tmp_path / "c.toml").write_text(
        CAMPAIGN.replace('"aogl"', '"aogl", "own-mean", "mine.py:Mine"')
    )
    client_only = {"PYTHONPATH": str(site)}
    listing = {
        line.split()[0]: line for line in cli("strategies", env=client_only).stdout.splitlines()
    }
    assert "The asset's own mean." in listing["own-mean"]
    assert "broken" in listing["unsound"] and "per asset" in listing["aogl"]
    with dask_cluster(tmp_path / "elsewhere") as address:
        done = run_on(address, tmp_path, env=client_only)
    assert done.returncode == 0, done.stderr
    assert (
        cli(
            "run",
            "c.toml",
            "--out",
            "here",
            "--workers",
            1,
            "--no-report",
            cwd=tmp_path,
            env=client_only,
        ).returncode
        == 0
    )
    run = twopass.open_run(tmp_path / "run")
    assert set(run.metrics["strategy"]) == {"aogl", "fama-macbeth", "own-mean", "Mine"}
    assert_same_results(run, twopass.open_run(tmp_path / "here"))


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("version.py", '__version__ = "0.0.1"', "has twopass 0.0.1, but"),
        ("model/extra.py", "EDITED = True", "its code differs"),
    ],
)
def test_a_worker_with_another_twopass_is_reported(store, tmp_path, file, text, message):
    shutil.copytree(Path(twopass.__file__).parent, tmp_path / "other" / "twopass")
    (tmp_path / "other" / "twopass" / file).write_text(text)
    (tmp_path / "c.toml").write_text(CAMPAIGN)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "other")}
    with dask_cluster(tmp_path / "elsewhere", env=environment) as address:
        done = run_on(address, tmp_path)
    assert done.returncode == 2 and message in done.stderr
    assert not (tmp_path / "run" / "fits.zarr").exists()


def test_a_worker_that_cannot_see_the_store_is_reported(store, tmp_path):
    # Relative to each process's own working directory, and so different for the workers.
    (tmp_path / "c.toml").write_text(CAMPAIGN.replace("panel.zarr", "/proc/self/cwd/panel.zarr"))
    with dask_cluster(tmp_path / "elsewhere") as address:
        done = run_on(address, tmp_path)
    assert done.returncode == 2 and "cannot see the store" in done.stderr
    assert not (tmp_path / "run" / "fits.zarr").exists()


def test_an_absent_scheduler_is_reported(store, tmp_path):
    (tmp_path / "c.toml").write_text(CAMPAIGN)
    with socket.socket() as ours:  # bound, so that nothing else can answer there
        ours.bind(("127.0.0.1", 0))
        done = run_on(f"tcp://127.0.0.1:{ours.getsockname()[1]}", tmp_path)
    assert done.returncode == 2
    assert "Cannot reach a scheduler" in done.stderr and "Traceback" not in done.stderr


@pytest.fixture
def s3(monkeypatch):
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "FSSPEC_S3_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)

    def answers():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with background(
        [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port],
        stdout=subprocess.DEVNULL,
    ):
        wait_until(answers)
        filesystem = fsspec.filesystem("s3", endpoint_url=endpoint, skip_instance_cache=True)
        filesystem.mkdir("bucket")
        yield filesystem.pipe_file


@pytest.mark.filterwarnings("ignore")
def test_a_store_and_a_run_folder_on_s3(s3, panel, tmp_path):
    store, out = "s3://bucket/panel.zarr", "s3://bucket/run"
    twopass.save_panel(panel.isel(asset=slice(3)), store)
    twopass.save_panel(panel, store, chunk_size=16, overwrite=True)
    assert twopass.open_panel(store).equals(panel)
    (tmp_path / "c.toml").write_text(CAMPAIGN.replace("panel.zarr", store))
    done = cli("run", tmp_path / "c.toml", "--out", out, "--workers", 2)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    run = twopass.open_run(out)
    assert_same_results(run, twopass.backtest(panel, ["aogl", "fama-macbeth"], {"s": SPLIT}))
    assert run.fit("aogl").kept.any()

    s3(
        "bucket/run/.lock",
        json.dumps({"host": "another", "pid": 1, "renewed": time.time()}).encode(),
    )
    with pytest.raises(twopass.StorageError, match="in use"):
        twopass.run_campaign(tmp_path / "c.toml", out)
    s3("bucket/run/.lock", json.dumps({"host": "another", "pid": 1, "renewed": 0}).encode())
    assert (
        twopass.run_campaign(tmp_path / "c.toml", out, report=False).manifest["work"]["reused"] == 2
    )
