"""An adaptive cluster whose batch jobs each bring several workers."""

import time

import distributed
import pytest
from distributed.deploy.spec import ProcessInterface

from tests.processes import wait_until
from twopass.compute.adaptive import at_least_one_job

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def test_a_queued_job_is_not_cancelled_while_a_run_waits_for_it():
    submitted = []

    class QueuedJob(ProcessInterface):
        def __init__(self, scheduler, name):
            super().__init__()
            submitted.append(name)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    scheduler = {"cls": distributed.Scheduler, "options": options}
    job = {"cls": QueuedJob, "options": {}, "group": ["-0", "-1"]}
    with (
        distributed.SpecCluster(scheduler=scheduler, worker=job) as cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="20ms")
        cluster.scale = lambda n, scale=cluster.scale: scale(-(-n // 2))  # as dask-jobqueue
        with at_least_one_job(client):
            task = client.submit(time.sleep, 0)
            wait_until(lambda: submitted)
            time.sleep(1)
            assert len(submitted) == 1
        wait_until(lambda: len(submitted) > 2)  # as Dask behaves on its own
        assert not task.done()
