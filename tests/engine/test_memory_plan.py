"""Fits that would exhaust memory are refused by name, or wait for room."""

import threading

import numpy as np
import pytest

import twopass
from tests.helpers import SPLIT, small_panel
from twopass.compute import memory


class Greedy(twopass.PooledStrategy):
    def working_memory(self, size):
        return 10**12 * size.n_rows

    def fit(self, block):
        raise AssertionError("It was started.")

    def forecast(self, month, fitted):
        return np.zeros(len(month.assets))


def test_a_pooled_fit_without_room_is_refused_and_the_others_finish(panel):
    with pytest.warns(twopass.TwopassWarning, match="cells failed"):
        run = twopass.backtest(panel, [Greedy(), "historical-mean"], {"s": SPLIT})
    (message,) = run.failures["message"]
    assert "The fit of Greedy would need about" in message and "GB of memory" in message
    assert list(run.tables["stock_scores"]["strategy"]) == ["historical-mean"]


def test_too_many_regressors_fail_only_their_own_cell():
    panel = small_panel(n_assets=20, n_characteristics=400, n_factors=4, n_instruments=4)
    with pytest.warns(twopass.TwopassWarning, match="cells failed"):
        run = twopass.backtest(panel, ["gos", "time-invariant", "fama-macbeth"], {"s": SPLIT})
    messages = run.failures.set_index("strategy")["message"]
    assert "gos would have" in messages["gos"] and "regressors" in messages["gos"]
    assert "more assets than characteristics" in messages["fama-macbeth"]
    assert list(run.tables["stock_scores"]["strategy"]) == ["time-invariant"]
    assert len(str(run.summary())) < 6000


@pytest.mark.parametrize(("gigabytes", "together"), [(1, True), (2, False)])
def test_threads_run_together_only_if_there_is_room(monkeypatch, gigabytes, together):
    monkeypatch.setattr(memory, "process_limit", lambda: 4 * 10**9)
    entered = threading.Event()

    def second_task():
        with memory.reserved(gigabytes * 10**9):
            entered.set()

    thread = threading.Thread(target=second_task)
    with memory.reserved(gigabytes * 10**9):
        thread.start()
        assert entered.wait(30 if together else 0.2) == together
    thread.join()
    assert entered.is_set()
