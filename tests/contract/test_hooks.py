"""What the paper's estimator needs of the framework, any strategy may have."""

import numpy as np
import pytest

import twopass
from tests.helpers import SPLIT, words
from tests.scoring.toys import Linear
from twopass.engine import blocks
from twopass.engine.driver import Driver
from twopass_strategies import TimeInvariant as BuiltInTimeInvariant


def run_of(panel, strategies, **options):
    return twopass.backtest(panel, strategies, {"s": SPLIT}, **options)


class TimeInvariant(Linear):
    pass


class Declared(Linear):
    benchmark_for = "loadings"


class Heir(BuiltInTimeInvariant):
    pass


@pytest.mark.parametrize(
    ("mine", "is_benchmark"), [(TimeInvariant, False), (Heir, False), (Declared, True)]
)
def test_the_benchmark_for_loadings_is_a_declared_role(panel, mine, is_benchmark):
    run = run_of(panel, {"rolling": "rolling-beta", "mine": mine()})
    row = run.tables["stock_comparisons"].query("loss == 'loadings' and strategy == 'mine'")
    assert row["benchmark"].item() == ("strategy" if is_benchmark else "")
    assert (run.manifest["strategies"]["mine"]["benchmark_for"] == "loadings") == is_benchmark


class Sloped(Linear):
    def nests(self, other):
        return isinstance(other, Linear) and other.slope == 0 != self.slope

    def advice_on_wild_forecasts(self):
        return "Lower the slope."


def test_a_strategy_says_which_others_it_nests_and_what_to_do_if_it_is_wild(panel):
    run = run_of(panel, {"flat": Sloped(slope=0.0), "steep": Sloped(slope=5.0)})
    nested = run.tables["comparisons"].query("test == 'clark-west'")
    assert set(zip(nested["strategy"], nested["against"], strict=True)) == {("steep", "flat")}
    assert "Lower the slope. The table wild_forecasts" in words(run.summary())


class Logged(Linear):
    log: str
    fails: bool = False

    def before_fits(self):
        self.write("before")
        if self.fails:
            raise RuntimeError("no compiler")

    def after_run(self):
        self.write("after")

    def write(self, word):
        with open(self.log, "a") as file:
            file.write(f"{word} ")


def test_before_fits_runs_once_and_only_if_there_is_something_to_fit(panel, tmp_path):
    log = tmp_path / "log"
    splits = {"s": SPLIT | {"refit_every": 12}}
    for _ in range(2):
        twopass.backtest(panel, Logged(log=str(log)), splits, out=tmp_path / "run", report=False)
    assert log.read_text().split() == ["before", "after", "after"]


def test_a_failure_before_the_fits_costs_that_strategy_alone(panel, tmp_path):
    broken = Logged(log=str(tmp_path / "log"), fails=True)
    with pytest.warns(twopass.TwopassWarning, match="Logged.before_fits raised.*no compiler"):
        run = run_of(panel, {"broken": broken, "sound": Linear()})
    assert list(run.failures["strategy"]) == ["broken"]
    assert list(run.tables["stock_scores"]["strategy"]) == ["sound"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_workers_free_their_blocks_and_caches_after_an_error(store, tmp_path, monkeypatch):
    def n_kept():
        return len(blocks._samples)

    def fail(driver):
        assert sum(client.run(n_kept).values()) > 0
        raise twopass.StorageError("The disk is gone.")

    log = tmp_path / "log"
    monkeypatch.setattr(Driver, "diagnose", fail)
    with twopass.cluster(workers=2) as client:
        with pytest.raises(twopass.StorageError, match="gone"):
            run_of(store, ["time-invariant", Logged(log=str(log))])
        assert sum(client.run(n_kept).values()) == 0
    assert log.read_text().split() == ["before", "after", "after", "after"]


class Kinds(twopass.PerAssetStrategy):
    def fit(self, block, shared):
        return {}

    def rounds(self):
        def sums(block, fitted, shared):
            flags = block.observed.any(axis=1)
            return {"flags": flags, "small": flags.astype(np.int8), "one": np.float32(1)}

        def finish(totals, shared):
            totals["flags"][0] = 0
            return {name: np.zeros(1, np.asarray(total).dtype) for name, total in totals.items()}

        return [twopass.Round(sums=sums, finish=finish)]

    def forecast(self, month, fitted, shared):
        raise NotImplementedError


@pytest.mark.parametrize("chunk_size", [256, 6, 1])
def test_totals_are_writable_and_of_one_type_for_any_number_of_blocks(panel, chunk_size):
    arrays = twopass.fit(panel, Kinds(), chunk_size=chunk_size).arrays
    kinds = [arrays[name].dtype for name in ("flags", "small", "one")]
    assert kinds == [np.int64, np.int64, np.float32]
