"""Kernels that cannot be built give a clear error, and only to the strategies that call them."""

import runpy

import pytest

import twopass
from tests.helpers import small_panel
from twopass.two_pass.compiler import build, cache, native, warm_up
from twopass_strategies import AOGL, GOS, IPCA, Hierarchical, Hybrid, RollingBeta, TimeInvariant


@pytest.fixture
def nothing_compiled(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(native, "_loaded", {})
    monkeypatch.setattr(warm_up, "_cores", lambda: 1)


def test_a_failure_to_compile_names_the_cause_and_the_remedy(nothing_compiled, monkeypatch):
    def fail(module):
        raise AttributeError("the compiler has changed")

    monkeypatch.setattr(build, "compile_module", fail)
    message = "AttributeError: the compiler has changed.*Install twopass again.*NUMBA_CACHE_DIR"
    with pytest.raises(twopass.StrategyError, match=message):
        GOS().before_fits()


def test_a_failure_to_load_does_too(nothing_compiled, monkeypatch):
    def fail(code):
        raise OSError("executable memory is forbidden")

    monkeypatch.setattr(cache, "read", lambda module: b"code")
    monkeypatch.setattr(native, "_link", fail)
    with pytest.raises(twopass.StrategyError, match="memory is forbidden.*Install twopass again"):
        GOS().before_fits()


def test_a_private_name_that_numba_has_dropped_is_noticed(monkeypatch):
    from twopass.two_pass.compiler import numba_internals

    monkeypatch.delattr(numba_internals.Flags, "no_rewrites")
    with pytest.raises(ImportError, match="numba .* lacks no_rewrites"):
        runpy.run_path(numba_internals.__file__)


@pytest.mark.parametrize(
    "strategy",
    [
        AOGL(),
        AOGL(conditional=False, factor_means="mean"),
        GOS(),
        Hybrid(),
        TimeInvariant(),
        Hierarchical(),
        Hierarchical(factor_means="lasso"),
        IPCA(),
        RollingBeta(),
    ],
    ids=lambda strategy: strategy.name,
)
def test_a_strategy_compiles_just_what_its_fit_calls(strategy, monkeypatch):
    used = set()
    address = native.Entry.address

    def record(entry):
        used.add(entry.module)
        return address(entry)

    monkeypatch.setattr(native.Entry, "address", record)
    strategy.before_fits()
    compiled = used.copy()
    used.clear()
    monkeypatch.setattr(type(strategy), "before_fits", lambda self: None)
    count = 5 if isinstance(strategy, AOGL) else 1  # only a wide model sums monomials
    twopass.fit(small_panel(n_instruments=count, n_characteristics=count), strategy)
    assert used == compiled
