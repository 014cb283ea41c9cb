"""Cross products from monomials, and from the window before, against plain X'X."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.helpers import regressors
from twopass.two_pass.model import monomial_plan, window_memo
from twopass.two_pass.model.first_pass import first_pass
from twopass.two_pass.model.groups import no_arbitrage_groups
from twopass.two_pass.model.regression_data import RegressionData
from twopass.two_pass.model.solver import Penalty
from twopass_strategies import AOGL


@pytest.fixture(autouse=True)
def _no_memo():
    window_memo.forget()


def kept_sums():
    return window_memo._memos[threading.current_thread()].slots.sums


class Block:
    def __init__(self, k=3, p=3, q=5, seed=0):
        rng = np.random.default_rng(seed)
        self.columns = regressors(k, p, q)
        self.factors, self.raw = rng.normal(0, 0.04, (230, k)), rng.normal(3, 2, (230, p))
        self.characteristics = rng.uniform(-0.5, 0.5, (230, 8, q))
        loadings = 1 + self.characteristics[:, :, 0] + 0.2 * self.raw.sum(axis=1, keepdims=True)
        self.returns = loadings * self.factors[:, :1] + rng.normal(0, 0.03, (230, 8))
        self.returns[rng.random((230, 8)) < 0.1] = np.nan
        self.returns[40:120, 1] = self.returns[150:, 2] = np.nan
        self.characteristics[np.isnan(self.returns)] = np.nan

    def fit(self, months=slice(None), assets=slice(None), groups=None):
        raw = self.raw[months]
        terms = np.c_[np.ones(len(raw)), (raw - raw.mean(axis=0)) / raw.std(axis=0)]
        data = RegressionData(
            regressors=self.columns,
            returns=self.returns[months][:, assets],
            factors=self.factors[months],
            terms=terms,
            characteristics=self.characteristics[months][:, assets],
        )
        groups = groups or no_arbitrage_groups(self.columns)
        return first_pass(data, groups=groups, penalty=Penalty())

    def check(self, *args, **options):
        assert monomial_plan.suits(self.columns)
        found = self.fit(*args, **options)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(monomial_plan, "suits", lambda _: False)
            wanted = self.fit(*args, **options)
        assert (wanted["coefficients"][:, self.columns.penalised] != 0).any()
        np.testing.assert_array_equal(found["coefficients"] != 0, wanted["coefficients"] != 0)
        for name, values in wanted.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("shape", [(3, 3, 5), (5, 6, 13), (1, 8, 1), (4, 0, 9), (2, 1, 16)])
def test_every_shape_in_one_window_and_in_expanding_ones(shape):
    block = Block(*shape)
    for stop in (200, 201, 202, 202, 220):
        block.check(slice(stop))


def test_columns_that_the_free_ones_nearly_explain():
    block = Block()
    block.characteristics[:, 0, 1] = 0.4 + 1e-7 * block.characteristics[:, 0, 1]
    block.characteristics[:, 3, 2] = 0.1
    block.returns[:, 4] = np.where(np.isnan(block.returns[:, 4]), np.nan, block.factors[:, 1])
    block.check()
    block.check(groups=no_arbitrage_groups(block.columns)[5:-3])


def test_a_block_does_not_change_an_assets_bits():
    block = Block()
    whole, part = block.fit(), block.fit(assets=[5, 2])
    np.testing.assert_array_equal(whole["coefficients"][[5, 2]], part["coefficients"])


def test_the_sums_of_the_window_before_are_used():
    block = Block()
    for stop in (200, 201):
        block.fit(slice(stop))
    kept_sums()[:] *= 1.01
    with pytest.raises(AssertionError):
        block.check(slice(202))


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("returns", np.s_[10:14, 3], 0.5),
        ("returns", np.s_[10:14, 3], np.nan),
        ("characteristics", np.s_[10:14, 3, 0], 0.5),
        ("factors", np.s_[10, 0], 0.2),
        ("raw", np.s_[10, 1], 3.0),
    ],
)
def test_a_change_to_earlier_months_is_noticed(name, place, value):
    block = Block()
    for stop in (200, 201):
        block.fit(slice(stop))
    values = getattr(block, name)
    values[place] = np.where(np.isnan(values[place]), np.nan, value)
    block.check(slice(202))


def test_other_assets_and_windows_may_come_between():
    block = Block()
    block.characteristics[:203, 0, 1] = 0.25  # constant at first, and so dropped
    block.characteristics[203:, 0, 1] = -0.25
    for months, assets in (
        (slice(200), [0, 1, 2]),
        (slice(201), [0, 1, 2]),
        (slice(202), [0, 4, 2, 2, 1]),
        (slice(210), [7, 6, 0, 4]),
        (slice(205), [7, 6, 0, 4]),
        (slice(1, 206), [7, 6, 0, 4]),
    ):
        block.check(months, assets)


def test_assets_beyond_the_memos_room_are_summed_anew(monkeypatch):
    monkeypatch.setattr(window_memo, "_MOST_BYTES", 60_000)
    block = Block()
    for stop in range(200, 204):
        block.check(slice(stop))
    assert 1 < len(kept_sums()) < 8


def test_after_a_run_the_memo_of_another_thread_is_freed():
    block = Block()

    def fit_two_windows():
        block.fit(slice(200))
        block.fit(slice(201))
        return weakref.ref(kept_sums().base)

    with ThreadPoolExecutor(1) as worker:
        memory = worker.submit(fit_two_windows).result()
        assert memory() is not None
        AOGL().after_run()
        assert memory() is None
