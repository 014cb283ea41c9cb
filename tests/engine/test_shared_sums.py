"""Sums over spans of months, which all refits share."""

import numpy as np
import pytest

import twopass
from tests.helpers import small_panel
from twopass.engine.by_month import MonthReader
from twopass.run_folder.scratch import Scratch
from twopass.storage import Location
from twopass.workflows.check import _forecasts
from twopass_strategies import IPCA, FamaMacBeth

SPLIT = {"test": ["2003-04", "2004-12"], "refit_every": 5}


class PooledMean(twopass.PooledStrategy):
    grain: str = "month"

    def shared_sums(self):
        return twopass.SharedSums(sums=self.sums, finish=self.finish, grain=self.grain)

    def sums(self, block):
        months = block.time.astype(int)
        return {"sum": block.rows.returns.sum(), "n": len(block.rows), "ends": months[[0, -1]]}

    def finish(self, window, spans):
        ends = spans.stacked()["ends"]
        assert window.time[0].astype(int) <= ends.min() <= ends.max() <= window.time[-1].astype(int)
        assert sum(len(block.rows) for block in spans.blocks()) == spans.total()["n"]
        return {"mean": spans.total()["sum"] / spans.total()["n"]}

    def fit(self, block):
        return self.shared_sums().fit(block)

    def forecast(self, month, fitted):
        return np.full(len(month.assets), fitted["mean"])


@pytest.mark.parametrize("window", [None, 31])
@pytest.mark.parametrize("grain", ["month", "year"])
def test_each_refit_gets_the_sums_of_its_own_months(as_if_large, panel, grain, window):
    split = SPLIT | ({"window": window} if window else {})
    run = twopass.backtest(panel, PooledMean(grain=grain), {"s": split}, chunk_size=7)
    assert run.failures.empty, run.failures["message"].tolist()
    returns = panel["returns"].where(panel["eligible"]).values
    for month, forecasts in enumerate(run.forecasts.values[0, 0, 0]):
        stop = 159 + month - month % 5
        expected = np.nanmean(returns[stop - window if window else 0 : stop])
        assert np.nanmax(forecasts) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("strategy", ["historical-mean", "fama-macbeth", "ipca"])
def test_each_month_is_summed_once_for_a_campaign(panel, monkeypatch, strategy):
    read = []
    original = MonthReader.span
    monkeypatch.setattr(MonthReader, "span", lambda *args: read.append(args[1]) or original(*args))
    twopass.backtest(panel, strategy, {"growing": SPLIT, "rolling": SPLIT | {"window": 60}})
    assert len(set(read)) == len(read) > 170


@pytest.mark.parametrize(
    "strategy", [PooledMean(), PooledMean(grain="year"), "historical-mean", "fama-macbeth", "ipca"]
)
def test_a_changed_future_moves_no_forecast(as_if_large, strategy):
    panel = small_panel()
    changed = panel.copy(deep=True)
    first = 164  # a refit in the middle of a year, whose later months the next refits do sum
    changed["returns"].values[first:] *= -3
    changed["characteristics"].values[first + 1 :] **= 2
    before, after = (
        twopass.backtest(data, strategy, {"s": SPLIT}).forecasts.values[0, 0, 0]
        for data in (panel, changed)
    )
    np.testing.assert_array_equal(before[:6], after[:6])
    assert not np.allclose(before[10:], after[10:], equal_nan=True)


class Doubled(FamaMacBeth):
    def fit(self, block):
        fitted = super().fit(block)
        return {name: 2 * fitted[name] for name in ("intercept", "slopes")}


class CountsAssets(FamaMacBeth):
    def forecast(self, month, fitted):
        return np.full(len(month.assets), len(month.assets) / 1e4)


class WithoutPremia(IPCA):
    def rounds(self):
        def finish(totals, shared):
            return {"factor_mean": 0 * shared["factor_mean"]}

        return [*super().rounds(), twopass.Round(sums=None, finish=finish)]


def test_a_subclass_that_overrides_the_fit_keeps_its_own(panel):
    strategies = ["fama-macbeth", Doubled(), "historical-mean", CountsAssets(), WithoutPremia()]
    run = twopass.backtest(panel, strategies, {"s": SPLIT}, chunk_size=7)
    plain, doubled, mean, counted, without = run.forecasts.values[0, 0]
    np.testing.assert_allclose(doubled, 2 * plain, atol=1e-14)
    counts = np.isfinite(mean).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(counted, 0 * mean + counts / 1e4, atol=1e-14)
    assert np.nanmax(np.abs(without)) == 0


class Ragged(PooledMean):
    def sums(self, block):
        return {"returns": block.rows.returns}


class FailsLate(PooledMean):
    def sums(self, block):
        if block.time[0] == np.datetime64("2003-06"):
            raise twopass.FitError("June is odd.")
        return super().sums(block)


def test_faulty_sums_fail_only_the_cells_that_need_them(panel):
    splits = {"early": {"test": ["2002-01", "2002-12"]}, "late": SPLIT}
    with pytest.warns(twopass.TwopassWarning, match="cells failed"):
        run = twopass.backtest(panel, [Ragged(), FailsLate(), "historical-mean"], splits)
    messages = run.failures.set_index(["strategy", "split"])["message"]
    assert set(messages.index) == {("Ragged", "early"), ("Ragged", "late"), ("FailsLate", "late")}
    assert "the same names and shapes" in messages["Ragged", "early"]
    assert "June is odd" in messages["FailsLate", "late"]


@pytest.mark.parametrize("strategy", ["historical-mean", "sklearn"])
def test_a_failed_read_ends_the_run_and_is_no_fault_of_the_strategy(
    as_if_large, panel, monkeypatch, strategy
):
    def read(self, name):
        if name.startswith("sums" if strategy == "historical-mean" else "cells"):
            raise twopass.StorageError("The disk is gone.")
        return original(self, name)

    original = Scratch.read
    monkeypatch.setattr(Scratch, "read", read)
    with pytest.raises(twopass.StorageError, match="The disk is gone"):
        twopass.backtest(panel, strategy, {"s": SPLIT})


def test_a_scratch_file_gives_back_any_arrays_and_notices_any_damage(tmp_path):
    scratch = Scratch(Location.of(tmp_path))
    rng = np.random.default_rng(0)
    arrays = {
        "a name\nof two lines": rng.random((5, 3)).T,
        "flags": rng.random(3) < 0.5,
        "none": np.zeros((0, 4), np.int32),
        "one": np.asarray(7),
    }
    scratch.write("sums", arrays)
    found = scratch.read("sums")
    assert list(found) == list(arrays)
    for name, values in arrays.items():
        np.testing.assert_array_equal(found[name], values, strict=True)
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    for place in range(0, len(whole), 8):
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (flipped, whole[:place]):
            file.write_bytes(damaged)
            with pytest.raises(twopass.StorageError, match="is damaged"):
                scratch.read("sums")


class Disagreeing(twopass.PooledStrategy):
    def shared_sums(self):
        return twopass.SharedSums(
            sums=lambda block: {"mean": block.rows.returns.mean()},
            finish=lambda window, spans: {"mean": spans.stacked()["mean"].mean()},
        )

    def fit(self, block):
        return {"mean": np.median(block.rows.returns)}

    def forecast(self, month, fitted):
        return np.full(len(month.assets), fitted["mean"])


def test_the_check_finds_sums_that_disagree_with_fit(monkeypatch):
    monkeypatch.setattr("twopass.workflows.check._in_another_process", _forecasts)
    table = twopass.check_strategy(Disagreeing(), raise_on_failure=False)
    (detail,) = table.loc[~table["passed"], "detail"]
    assert detail.startswith("Calling fit in place of the shared sums moved the forecast")


class CentresEachMonth(PooledMean):
    def shared_sums(self):
        return super().shared_sums()

    def forecast(self, month, fitted):
        own = month.characteristics[:, 0]
        return fitted["mean"] + 0.01 * (own - own.mean())


def test_a_forecast_that_depends_on_its_block_fails_its_own_cell(panel):
    with pytest.warns(twopass.TwopassWarning, match="cannot centre or rank"):
        run = twopass.backtest(panel, [CentresEachMonth(), PooledMean()], {"s": SPLIT})
    assert list(run.failures["strategy"]) == ["CentresEachMonth"]
