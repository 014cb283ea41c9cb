"""The examples in the public docstrings run, and give what they show."""

import doctest
import inspect

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import twopass
import twopass_strategies

pytestmark = pytest.mark.slow

PUBLIC = {
    name: value
    for module in (twopass.plots, twopass, twopass_strategies)
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name))
    or (inspect.isclass(value) and not issubclass(value, Exception))
}


@pytest.fixture(scope="module")
def names():
    """What the examples take for granted."""
    matplotlib.use("agg")
    panel = twopass.simulate_panel(n_assets=40)[0]
    tuned = {"use": "tuned", "strategy": "hybrid", "grid": {"shrinkage": [0.0, 1.0]}}
    split = twopass.Split(test=["2015-01", "2019-12"], refit_every=30)
    run = twopass.backtest(panel, ["aogl", "time-invariant", "additive", tuned], split)
    return PUBLIC | {"twopass": twopass, "np": np, "pd": pd, "panel": panel, "run": run}


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - {"Strategy"}))
def test_example(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tests = doctest.DocTestFinder().find(PUBLIC[name], name, globs=names)
    assert any(test.examples for test in tests), "every public name has an example"
    try:
        assert not sum(doctest.DocTestRunner().run(test).failed for test in tests)
    finally:
        plt.close("all")
