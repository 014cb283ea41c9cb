"""Values that differ get different keys, and equal values get the same key."""

import collections
import functools
import os
import random
import subprocess
import sys
import types
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import xarray as xr

import twopass
import twopass_strategies
from tests.helpers import SPLIT
from tests.plugins.awkward_values import PAIRS, Slotted, Times, scaled, with_scale
from twopass.contract.options import Options
from twopass.plugins.plugin import Plugin


class Holder(Options):
    value: Any = None


def key_of(value):
    plugin = Plugin(Holder(value=value))
    assert plugin.reasons_to_refit == []
    return plugin.digest


@pytest.mark.parametrize("kind", PAIRS)
def test_values_that_differ_in_one_place_get_two_keys(kind):
    build = PAIRS[kind]
    assert key_of(build(1)) == key_of(build(1)) != key_of(build(2))


WRAPPERS = [
    lambda inner, other: [other, inner],
    lambda inner, other: (inner, other),
    lambda inner, other: {"a": other, "b": inner},
    lambda inner, other: collections.OrderedDict(a=inner, b=other),
    lambda inner, other: types.SimpleNamespace(a=inner, b=other),
    lambda inner, other: functools.partial(scaled, other, by=inner),
    lambda inner, other: lambda: (inner, other),
    lambda inner, other: lambda a=inner, b=other: 0,
    lambda inner, other: functools.cache(lambda: (inner, other)),
    lambda inner, other: Times(scaled, [inner, other]),
    lambda inner, other: Slotted([inner, other]),
    lambda inner, other: Holder(value=[inner, other]),
    lambda inner, other: {Times(scaled, [inner, other])},
    lambda inner, other: [inner, other].index,
    lambda inner, other: type("Made", (), {"members": [inner, other]}),
    lambda inner, other: with_scale(type("Text", (str,), {})("a"), [inner, other]),
    lambda inner, other: xr.Dataset(attrs={"a": inner, "b": other}),
]


def nested_option(seed, n):
    """Build a random option, in which only one value at the bottom depends on `n`."""
    rng = random.Random(seed)
    builders = list(PAIRS.values())
    value = rng.choice(builders)(n)
    for _ in range(rng.randint(1, 4)):
        value = rng.choice(WRAPPERS)(value, rng.choice(builders)(1))
    return value


def test_options_that_differ_in_one_nested_place_never_share_a_key():
    for seed in range(100):
        first, rebuilt, changed = (key_of(nested_option(seed, n)) for n in (1, 1, 2))
        assert first == rebuilt != changed, seed


def ordinary_keys():
    keys = {kind: key_of(build(1)) for kind, build in PAIRS.items()}
    required = {
        "ScikitLearn": {"regressor": PAIRS["pipeline"](1)},
        "Tuned": {"strategy": "aogl", "grid": {"criterion": ["aic", "bic"]}},
        "FromFile": {"file": __file__, "units": "decimal", "excess": True},
    }
    for name in twopass_strategies.__all__:
        plugin = Plugin(getattr(twopass_strategies, name)(**required.get(name, {})))
        assert not plugin.has_own_code and not plugin.reasons_to_refit, name
        keys[name] = plugin.digest
    return keys


def test_keys_are_the_same_in_another_process():
    code = f"from {__name__} import ordinary_keys; print(*ordinary_keys().values())"
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "7"},
        text=True,
    )
    here = ordinary_keys()
    assert dict(zip(here, printed.split(), strict=True)) == here


@pytest.mark.parametrize(
    ("kind", "use"),
    [
        ("frame", lambda table: table.loc["2000-01"].to_dict()),
        ("cached", lambda function: function()),
        ("numba", lambda function: function(1.0)),
        ("vectorize", lambda function: function([1])),
        ("distribution", lambda quantile: (quantile(0.3), quantile.__self__.entropy())),
    ],
)
def test_using_a_value_leaves_its_key(kind, use):
    value = PAIRS[kind](1)
    before = key_of(value)
    use(value)
    assert key_of(value) == before


def test_giving_an_option_its_default_leaves_the_key():
    assert Plugin(Holder()).digest == Plugin(Holder(value=None)).digest


class Unprintable:
    def __repr__(self):
        raise ValueError("no text")


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (np.frompyfunc(scaled, 1, 1), "type ufunc, whose state cannot be read"),
        (np.frompyfunc(np.add, 2, 1), "type ufunc, whose state cannot be read"),
        (weakref.proxy(scaled), "type CallableProxyType"),
        ((n for n in [1]), "type generator"),
        (Slotted(n for n in [1]), "type generator"),
        (with_scale(collections.Counter(), memoryview(b"")), "type memoryview"),
        (functools.reduce(lambda inner, _: [inner], range(5000), []), "nested too deeply"),
        ({Unprintable()}, "ValueError: no text"),
    ],
)
def test_what_cannot_be_read_shares_no_key_and_says_why(value, reason):
    first, second = Plugin(Holder(value=value)), Plugin(Holder(value=value))
    assert reason in first.reasons_to_refit[0]
    assert first.digest != second.digest


def test_a_file_that_is_also_read_is_no_mere_log(tmp_path):
    with (tmp_path / "log").open("w") as log, (tmp_path / "data").open("w+") as data:
        assert not Plugin(Holder(value=[log, sys.stdout])).reasons_to_refit
        assert Plugin(Holder(value=data)).reasons_to_refit


def test_a_first_pass_counts_by_the_folders_in_its_options(tmp_path):
    def first_pass_digest(text):
        (tmp_path / "costs").write_text(text)
        criterion = functools.partial(lambda df, months, folder: df, folder=tmp_path)
        return Plugin(twopass_strategies.AOGL(criterion=criterion)).first_pass_digest

    assert first_pass_digest("1") == first_pass_digest("1") != first_pass_digest("2")


def shrunk_means(factors, terms, weight):
    coefficients = np.zeros((factors.shape[1], terms.shape[1]))
    coefficients[:, 0] = weight * factors.mean(axis=0)
    return coefficients


def test_two_entries_that_differ_in_a_named_partial_get_their_own_fits(panel):
    def strategy(weight):
        means = functools.partial(shrunk_means, weight=weight)
        functools.update_wrapper(means, shrunk_means)
        return twopass.TwoPass(conditional=False, factor_means=means)

    both = twopass.backtest(panel, {"none": strategy(0), "all": strategy(1)}, {"s": SPLIT})
    for name, weight in (("none", 0), ("all", 1)):
        alone = twopass.backtest(panel, {name: strategy(weight)}, {"s": SPLIT})
        xr.testing.assert_equal(both.forecasts.sel(strategy=[name]), alone.forecasts)


LEVEL = None


class AtLevel(twopass.PooledStrategy):
    def fit(self, block):
        return float(LEVEL(0.01)) if callable(LEVEL) else 0.01 * LEVEL.scale

    def forecast(self, month, fitted):
        return np.full(len(month.assets), fitted)


class CallableTimes(Times):
    def __call__(self, x):
        return self.by * self.__wrapped__(x)


@pytest.mark.filterwarnings("ignore:.*fitted afresh in every run")
@pytest.mark.parametrize(
    "build",
    [
        PAIRS["named partial"],
        PAIRS["dataset's attrs"],
        PAIRS["subclass of dict"],
        lambda n: CallableTimes(scaled, n),
        lambda n: np.frompyfunc(lambda x: n * x, 1, 1),
    ],
)
def test_a_changed_global_is_fitted_again(build, panel, tmp_path, monkeypatch):
    for n in (1, 2):
        monkeypatch.setitem(globals(), "LEVEL", build(n))
        run = twopass.backtest(panel, AtLevel, {"s": SPLIT}, out=tmp_path, report=False)
        assert float(run.forecasts.mean()) == pytest.approx(0.01 * n)
