import socket

import dask
import pytest

import twopass
from twopass.compute.worker_watch import WorkerWatch


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 2, "memory_limit": "2"}, "needs 300MB"),
        ({"workers": 2, "memory_limit": "plenty"}, "Write the memory limit"),
        ({"workers": 1, "memory_limit": "2GB"}, "applies only"),
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "scheduler": "unused"}, "not both"),
    ],
)
def test_bad_settings_start_nothing(options, message):
    with pytest.raises(twopass.SettingsError, match=message), twopass.cluster(**options):
        pass


@pytest.mark.parametrize(
    ("protocol", "settings", "message"),
    [
        ("tls", {}, "no certificates are set.*tls.ca-file"),
        (
            "tls",
            {"tls.ca-file": "absent", "tls.client.cert": "absent"},
            "No such file.*tls.ca-file",
        ),
        ("tcp", {"require-encryption": True}, "requires encryption"),
    ],
)
def test_a_scheduler_without_its_certificates(protocol, settings, message):
    settings = {f"distributed.comm.{name}": value for name, value in settings.items()}
    with socket.create_server(("127.0.0.1", 0)) as server, dask.config.set(settings):
        address = f"{protocol}://127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(twopass.ClusterError, match=message), twopass.cluster(scheduler=address):
            pass


class Scheduler:
    def __init__(self, *states):
        self.workers = [{"status": state} for state in states]

    def scheduler_info(self, n_workers):
        return {"workers": dict(enumerate(self.workers[: None if n_workers < 0 else n_workers]))}


def test_only_a_running_worker_counts():
    with dask.config.set({"twopass.worker-timeout": 0}):
        WorkerWatch(Scheduler(*["paused"] * 9, "running")).wait_for_one()
        with pytest.raises(twopass.ClusterError, match="paused for lack of memory"):
            WorkerWatch(Scheduler("paused")).wait_for_one()
        with pytest.raises(twopass.ClusterError, match="has no workers"):
            WorkerWatch(Scheduler()).wait_for_one()


def test_a_mistyped_timeout():
    setting = dask.config.set({"twopass.worker-timeout": "a while"})
    with setting, pytest.raises(twopass.SettingsError, match="30 minutes"):
        WorkerWatch(Scheduler())
