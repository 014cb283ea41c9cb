"""When a command with `workers="auto"` moves from this process to workers."""

import pytest

from twopass.compute import on_demand


@pytest.mark.parametrize(
    ("seconds_each", "cores", "expected"),
    [(2.0, 4, [1, 2, 3, 4, 5]), (2.0, 1, []), (0.5, 4, [])],
)
def test_workers_are_asked_for_only_while_they_would_repay_their_start(
    monkeypatch, seconds_each, cores, expected
):
    """Four cores save 3/4 of the time left, which repays 6 seconds while more than 8 are left."""
    finished = []
    asked_after = []
    monkeypatch.setattr(on_demand.time, "perf_counter", lambda: seconds_each * len(finished))
    monkeypatch.setattr(on_demand, "count_cores", lambda: cores)
    with on_demand.runner_for("auto", None, None, progress=False) as runner:
        monkeypatch.setattr(runner, "isolate", lambda: asked_after.append(len(finished)))
        with runner.stage("Working", 10):
            for task in range(10):
                runner.submit(finished.append, task, work=1)
    assert asked_after == expected
