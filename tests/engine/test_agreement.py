"""Where and how a campaign runs does not change its numbers."""

import numpy as np
import pandas as pd
import psutil
import pytest

import twopass
from tests.helpers import SHIPPED, SPLIT, TUNED, assert_same_results, small_panel
from twopass.compute.runner import in_this_process

STRATEGIES = [*SHIPPED, TUNED, {"name": "premia", "use": "aogl", "forecast_from": "premia"}]
SPLITS = {"s": SPLIT | {"refit_every": 12}}

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@pytest.fixture(scope="module")
def base():
    with in_this_process():
        return twopass.backtest(small_panel(), STRATEGIES, SPLITS)


def test_without_a_client_no_process_starts(base, panel):
    before = {child.pid for child in psutil.Process().children()}
    shuffled = panel.isel(asset=np.random.default_rng(0).permutation(30))
    assert_same_results(base, twopass.backtest(shuffled, STRATEGIES, SPLITS, chunk_size=11))
    assert {child.pid for child in psutil.Process().children()} <= before


class TestTwoWorkers:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def client(cls):
        with twopass.cluster(workers=2) as client:
            yield client

    def test_a_store(self, base, store, client):
        run = twopass.backtest(store, STRATEGIES, SPLITS)
        assert run.manifest["work"]["threads"] == 2
        assert run.manifest["data"]["fingerprint"] == base.manifest["data"]["fingerprint"]
        assert_same_results(base, run)

    def test_a_shuffled_panel_in_memory(self, base, panel):
        shuffled = panel.isel(asset=np.random.default_rng(1).permutation(30))
        assert_same_results(base, twopass.backtest(shuffled, STRATEGIES, SPLITS, chunk_size=13))

    def test_a_panel_that_was_sliced_and_edited_after_opening(self, panel, store):
        def edit(data):
            data = data.isel(asset=slice(3, None), time=slice(10, None))
            return data.assign(returns=data["returns"] * 0.5 + 0.01)

        with in_this_process():
            wanted = twopass.backtest(edit(panel), ["aogl", "fama-macbeth"], SPLITS)
        opened = edit(twopass.open_panel(store))
        assert_same_results(
            wanted, twopass.backtest(opened, ["aogl", "fama-macbeth"], SPLITS, chunk_size=10)
        )

    def test_comparisons_across_models(self, panel):
        arguments = panel, "fama-macbeth", SPLITS
        models = {"all": {}, "one": {"characteristics": ["c1"]}}
        with in_this_process():
            wanted = twopass.backtest(*arguments, models=models).tables["cell_comparisons"]
        run = twopass.backtest(*arguments, models=models)
        pd.testing.assert_frame_equal(run.tables["cell_comparisons"], wanted)
        assert len(twopass.compare(run).comparisons) == len(wanted) > 0

    def test_fit(self, panel, store):
        with in_this_process():
            wanted = twopass.fit(panel, "gos")
        for source in (panel, store, twopass.open_panel(store).persist()):
            fit = twopass.fit(source, "gos", chunk_size=7)
            np.testing.assert_allclose(fit.coefficients, wanted.coefficients, rtol=0, atol=1e-12)
            np.testing.assert_allclose(fit.nu_unbiased, wanted.nu_unbiased, rtol=0, atol=1e-12)

    def test_a_strategy_that_exists_only_in_this_process(self, panel):
        class Local(twopass.PooledStrategy):
            level: float

            def fit(self, block):
                return None

            def forecast(self, month, fitted):
                return np.full(len(month.assets), self.level)

        run = twopass.backtest(panel, Local(level=0.25), SPLITS)
        assert (run.portfolio["forecast"] == 0.25).all()

    def test_everything_listens_on_loopback(self, client):
        workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
        listening = [
            connection.laddr.ip
            for process in (psutil.Process(), *workers)
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        ]
        assert len(listening) >= 6
        assert set(listening) == {"127.0.0.1"}
