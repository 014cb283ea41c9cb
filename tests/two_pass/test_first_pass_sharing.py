"""Two strategies share a first pass only if it is certainly the same."""

import inspect

import numpy as np
import pytest

import twopass
from tests.helpers import SPLIT, small_panel
from twopass_strategies import AOGL, GOS, OGL, ALasso, Hybrid, TimeInvariant

LATER_OPTIONS = {
    "factor_means": "mean",
    "factor_criterion": "bic",
    "shrinkage": 0.5,
    "floor": ["F1"],
    "forecast_from": "premia",
    "extrapolate": False,
    "clip_instruments": True,
}
FIRST_PASS_OPTIONS = {
    "conditional": False,
    "min_months": 61,
    "max_condition": 16.0,
    "scale_condition": False,
    "standardise": False,
    "groups": "single",
    "scale_columns": False,
    "start": "ols",
    "ridge": 2.0,
    "gamma": 2.0,
    "size_exponent": 0.0,
    "n_deltas": 50,
    "delta_ratio": 0.01,
    "criterion": "bic",
    "df": "duplicated",
    "max_df_share": None,
    "patience": None,
    "margin": 10.0,
    "tolerance": 1e-6,
    "max_steps": 100,
}


def share(first, second):
    return first.first_pass_identity() == second.first_pass_identity()


def test_only_the_options_that_come_later_may_differ():
    assert {*LATER_OPTIONS, *FIRST_PASS_OPTIONS} == set(AOGL.model_fields)
    for name, value in LATER_OPTIONS.items():
        assert share(AOGL(), AOGL(**{name: value})), name
    for name, value in FIRST_PASS_OPTIONS.items():
        assert not share(AOGL(), AOGL(**{name: value})), name


@pytest.mark.parametrize("kind", [AOGL, GOS, Hybrid])
def test_those_options_do_leave_the_first_pass_alone(kind):
    panel = small_panel()
    changed = kind(**LATER_OPTIONS | {"floor": [str(panel["factor"].values[0])]})
    np.testing.assert_array_equal(
        twopass.fit(panel, changed).coefficients, twopass.fit(panel, kind()).coefficients
    )


def test_the_shipped_strategies():
    assert share(TimeInvariant(), Hybrid())
    assert share(ALasso(), AOGL(groups="single"))
    assert not share(GOS(), AOGL())
    assert not share(OGL(), AOGL())


@pytest.mark.parametrize("kind", [AOGL, GOS])
def test_overriding_any_helper_or_step_of_the_first_pass_ends_the_sharing(kind):
    helpers = {
        name
        for base in kind.__mro__
        if base in (twopass.TwoPass, twopass.PenalisedTwoPass)
        for name, value in vars(base).items()
        if inspect.isfunction(value) and name.startswith("_") and not name.startswith("__")
    }
    assert "_penalty" in helpers
    for name in (*helpers, "prepare", "fit", "before_fits", "__getattribute__"):
        inherited = getattr(kind, name)

        def override(self, *args, inherited=inherited):
            return inherited(self, *args)

        strategy = type("Own", (kind,), {name: override, "__module__": __name__})()
        assert strategy.first_pass_identity() is strategy, name


class Scaled(TimeInvariant):
    scale: float = 1.0

    def forecast(self, month, fitted, shared):
        parts = super().forecast(month, fitted, shared)
        return self.scale * (parts.intercept + parts.factor_part)


class ScaledInFit(TimeInvariant):
    scale: float = 1.0

    def fit(self, block, shared):
        fitted = super().fit(block, shared)
        return fitted | {"coefficients": self.scale * fitted["coefficients"]}


def test_a_subclass_with_an_option_of_its_own_gets_its_own_forecasts():
    assert share(Scaled(scale=2), TimeInvariant())
    assert not share(ScaledInFit(scale=2), ScaledInFit(scale=3))
    strategies = {
        "1": TimeInvariant(),
        "2": Scaled(scale=2),
        "3": ScaledInFit(scale=3),
        "4": ScaledInFit(scale=4),
    }
    forecasts = twopass.backtest(small_panel(), strategies, twopass.Split(**SPLIT)).forecasts
    for scale in (2, 3, 4):
        np.testing.assert_allclose(
            forecasts.sel(strategy=str(scale)), scale * forecasts.sel(strategy="1"), atol=1e-7
        )
