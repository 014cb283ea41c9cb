import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import twopass
from tests.helpers import SPLIT
from twopass.plugins.fit_warnings import collecting_warnings
from twopass_strategies import ScikitLearn

REFITS = {"s": SPLIT | {"refit_every": 12}}


class Complaining(twopass.PooledStrategy):
    level: float = 0.0

    def fit(self, block):
        return self.finish(block, None)

    def finish(self, window, spans):
        if self.level:
            warnings.warn(f"Only {len(window.time)} months\n  <b>are</b> known.", stacklevel=1)
        return {"level": self.level}

    def forecast(self, month, fitted):
        return np.full(len(month.assets), fitted["level"])


class ComplainingOfSums(Complaining):
    def shared_sums(self):
        return twopass.SharedSums(sums=lambda block: {"n": len(block.rows)}, finish=self.finish)


def warned_run(*arguments, **options):
    with pytest.warns(twopass.TwopassWarning) as caught:
        run = twopass.backtest(*arguments, report=False, **options)
    (warning,) = caught
    assert run.manifest["warnings"] == [str(warning.message)]
    return run, str(warning.message)


@pytest.mark.parametrize("kind", [Complaining, ComplainingOfSums])
def test_a_warning_stands_beside_the_verdict_once_and_again_when_fits_are_reused(
    panel, tmp_path, kind
):
    for n_reused in (0, 2):
        run, message = warned_run(panel, {"own": kind(level=0.01)}, REFITS, out=tmp_path / "run")
        assert message == "While it was fitted, own warned: “Only 156 months <b>are</b> known.”"
        assert run.manifest["work"]["reused"] == n_reused
    assert str(run.summary()).count("<b>are</b>") == 1
    assert run.fit("own").warnings == ("Only 168 months <b>are</b> known.",)
    assert run.tables["selection"]["converged"].all()


def test_the_warning_of_a_candidate_that_loses_is_shown(panel):
    tuned = {"use": "tuned", "strategy": Complaining(), "grid": {"level": [0.0, 0.09]}}
    run, message = warned_run(panel, [tuned | {"loss": "total"}], {"s": SPLIT})
    assert list(run.tables["choices"]["winner"]) == [True, False]
    assert "Only 108 months" in message


def test_a_regressor_that_does_not_converge_is_marked_whatever_the_filters_say(panel):
    lasso = ScikitLearn(
        regressor="sklearn.linear_model.Lasso", parameters={"alpha": 1e-9, "max_iter": 1, "tol": 0}
    )
    with pytest.warns(twopass.TwopassWarning, match="sklearn did not converge. While"):
        warnings.filterwarnings("ignore", module="sklearn")
        assert not twopass.fit(panel, lasso).converged
    run, message = warned_run(panel, lasso, REFITS)
    assert message.startswith("2 of the 2 fits of sklearn did not converge")
    assert message.count("Objective did not converge") == 1
    assert not run.tables["selection"]["converged"].any()


@pytest.mark.slow
def test_xgboost_on_workers_names_the_parameter_that_it_ignores(panel, tmp_path):
    pytest.importorskip("xgboost")
    trees = ScikitLearn(regressor="xgboost.XGBRegressor", parameters={"n_estimators": 2})
    tuned = {"use": "tuned", "strategy": trees, "grid": {"parameters.num_leaves": [4, 64]}}
    with twopass.cluster(workers=2):
        _, message = warned_run(panel, [tuned], REFITS, out=tmp_path / "run")
    assert message.endswith('warned: “Parameters: { "num_leaves" } are not used.”')


def test_each_thread_collects_its_own_and_leaves_the_rest_to_the_filters():
    together = threading.Barrier(3, timeout=60)

    def fit(word):
        with collecting_warnings() as collected:
            together.wait()
            warnings.warn(word, stacklevel=1)
            together.wait()
        return collected.messages

    before = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(fit, ["one", "other"])
        together.wait()
        with pytest.raises(UserWarning):  # the tests' own filter makes it an error
            warnings.warn("bystander", stacklevel=1)
        together.wait()
        assert list(results) == [["one"], ["other"]]
    with pytest.raises(DeprecationWarning), collecting_warnings():
        warnings.warn("old", DeprecationWarning, stacklevel=1)
    assert (warnings.filters, warnings.showwarning) == before
