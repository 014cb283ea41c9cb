import inspect
import os

import numpy as np
import pytest

import twopass
from tests.helpers import SHIPPED, TUNED


class Sound(twopass.PerAssetStrategy):
    def fit(self, block, shared):
        return {"mean": np.nanmean(block.returns, axis=0)}

    def forecast(self, month, fitted, shared):
        return fitted["mean"]


class WrongShape(Sound):
    def forecast(self, month, fitted, shared):
        return fitted["mean"][:1]


class Unseeded(Sound):
    def forecast(self, month, fitted, shared):
        return fitted["mean"] + np.random.default_rng().normal()


class CentresOnItsBlock(Sound):
    def forecast(self, month, fitted, shared):
        return fitted["mean"] - fitted["mean"].mean()


class UsesItsNeighbour(twopass.PooledStrategy):
    def fit(self, block):
        return None

    def forecast(self, month, fitted):
        return np.roll(month.characteristics[:, 0], 1)


class ChokesOnGaps(Sound):
    def fit(self, block, shared):
        return {"mean": block.returns.mean(axis=0)}


class ChokesOnUnknownCategories(twopass.PooledStrategy):
    def fit(self, block):
        return {"counts": np.bincount(block.rows.category)}

    def forecast(self, month, fitted):
        return fitted["counts"][month.category] / fitted["counts"].sum()


class HoldsAGenerator(Sound):
    def forecast(self, month, fitted, shared, numbers=(n for n in range(3))):
        return fitted["mean"]


class NeedsThisProcess(Sound):
    pid: int = os.getpid()

    def forecast(self, month, fitted, shared):
        return fitted["mean"] + (os.getpid() != self.pid)


class Peeks(Sound):
    """The contract shows no later month, so this one digs the engine's data out of the stack."""

    at: str = "characteristics"

    def forecast(self, month, fitted, shared):
        frame = inspect.currentframe()
        while "row" not in frame.f_locals:
            frame = frame.f_back
        engine, row, assets = (frame.f_locals[name] for name in ("self", "row", "assets"))
        sample = engine._sample
        if self.at == "characteristics":
            return np.nan_to_num(sample.characteristics.column(0)[:, assets][-1])
        return 1.0 * np.isnan(sample.returns[row, assets])


@pytest.mark.parametrize(
    ("strategy", "failing"),
    [
        (WrongShape(), {"contract"}),
        (CentresOnItsBlock(), {"chunking"}),
        (UsesItsNeighbour(), {"asset order"}),
        (HoldsAGenerator(), {"worker"}),
        (NeedsThisProcess(), {"worker"}),
        (Peeks(), {"look-ahead"}),
        (Peeks(at="which returns are missing"), {"look-ahead"}),
        (ChokesOnGaps(), {"missing data"}),
        (ChokesOnUnknownCategories(), {"missing data"}),
        (Unseeded(), {"repeatability"}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_fault_fails_its_own_check_and_no_other(strategy, failing):
    table = twopass.check_strategy(strategy, raise_on_failure=False)
    assert set(table.loc[~table["passed"], "check"]) == failing


def test_a_sound_strategy_passes_on_a_panel_that_ends_in_a_row_to_forecast(panel):
    panel["returns"].values[-1] = panel["factors"].values[-1] = np.nan
    assert twopass.check_strategy(Sound(), panel=panel)["passed"].all()


def test_by_default_a_failure_raises():
    with pytest.raises(twopass.StrategyError, match=r"\[contract\].*WrongShape.forecast"):
        twopass.check_strategy(WrongShape)


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("aogl", "combination") else pytest.param(name, marks=pytest.mark.slow)
        for name in (*SHIPPED, TUNED)
    ],
    ids=lambda name: name["use"] if isinstance(name, dict) else name,
)
def test_every_shipped_strategy_passes(name):
    assert list(twopass.check_strategy(name)["passed"]) == [True] * 7


def test_those_are_all_the_shipped_strategies():
    listed = twopass.list_strategies().query("package == 'twopass'")
    assert set(listed["name"]) == {*SHIPPED, "tuned", "from-file"}
