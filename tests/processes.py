import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.02)
    return result


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def background(command, **options):
    process = subprocess.Popen(list(map(str, command)), **{"stderr": subprocess.DEVNULL} | options)
    with process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
            process.kill()


@contextmanager
def dask_cluster(folder, env=None):
    """A scheduler and two workers from the `dask` command, in a folder of their own."""
    folder.mkdir()
    dask, file = [sys.executable, "-m", "dask"], folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = [*dask, "scheduler", *local, "--port", 0, "--scheduler-file", file]
    with background(scheduler, cwd=folder):
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        workers = [*dask, "worker", address, *local, "--nworkers", 2, "--nthreads", 1]
        with background(workers, cwd=folder, env=env):
            yield address
