"""Schedulers and workers that twopass did not start."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import twopass
from tests.helpers import assert_same_results, cli
from tests.processes import dask_cluster

pytestmark = pytest.mark.slow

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
        ("scoring/extra.py", "EDITED = True", "its code differs"),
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
