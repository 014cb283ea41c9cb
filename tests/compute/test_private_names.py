"""What happens when Dask or Python changes a private name that twopass uses.

The slow test_adaptive_jobs.py checks the name in Dask against a real cluster.
"""

import sys
from multiprocessing import spawn
from types import SimpleNamespace

import pytest

from twopass.compute.adaptive import at_least_one_job
from twopass.compute.spawning import workers_without_the_script


def client_of(**attributes):
    job = {"group": ["-0", "-1", "-2"]}
    return SimpleNamespace(cluster=SimpleNamespace(new_spec=job, **attributes))


@pytest.mark.parametrize(("maximum", "expected"), [(8, 3), (2, 2)])
def test_the_minimum_is_one_job_for_a_while(maximum, expected):
    adaptive = SimpleNamespace(minimum=0, maximum=maximum)
    with at_least_one_job(client_of(_adaptive=adaptive)):
        assert adaptive.minimum == expected
    assert adaptive.minimum == 0


@pytest.mark.parametrize("attributes", [{}, {"_adaptive": object()}])
def test_a_cluster_of_an_unknown_shape_gets_advice(attributes, caplog):
    with at_least_one_job(client_of(**attributes)):
        assert "cluster.adapt(minimum=3)" in caplog.text


@pytest.mark.parametrize("client", [None, SimpleNamespace(cluster=None), client_of(_adaptive=None)])
def test_nothing_is_said_where_no_cluster_adapts(client, caplog):
    with at_least_one_job(client):
        assert not caplog.records


def test_only_dasks_workers_start_without_the_script(monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", SimpleNamespace(__spec__=None, __file__="s.py"))

    def names_the_script(process):
        preparation = spawn.get_preparation_data(process)
        return any(str(value).endswith("s.py") for value in preparation.values())

    with workers_without_the_script():
        assert not names_the_script("Dask Worker process (from Nanny)")
        assert names_the_script("Process-1")
    assert names_the_script("Dask Worker process (from Nanny)")


def test_a_python_that_prepares_processes_otherwise_is_left_alone(monkeypatch):
    monkeypatch.delattr(spawn, "get_preparation_data")
    with workers_without_the_script():
        assert not hasattr(spawn, "get_preparation_data")
