import numpy as np
import pytest

import twopass
from experiments.studies.draws import block_of, fit_block
from tests.helpers import small_panel
from twopass_strategies import AOGL, GOS, Hybrid


@pytest.fixture(scope="module")
def crisis():
    """The window holds a crisis that the first ten assets never saw. It recurs in the last row."""
    panel = small_panel(n_assets=20, n_instruments=1, n_characteristics=0, balanced=True)
    panel["instruments"].values[[5, 9, 12, 15, 20, 25, -1], 0] = [25, 10, 15, 20, 5, 12, 24]
    panel["returns"].values[:30, :10] = np.nan
    panel["returns"].values[-1] = panel["factors"].values[-1] = np.nan
    return panel


@pytest.mark.filterwarnings("ignore:Wild forecasts")
def test_clipping_to_the_window_misses_what_the_guard_catches(crisis):
    options = {"factor_means": "mean", "max_condition": 1e4}
    plain, clipped, guarded, constant = (
        twopass.forecast(crisis, twopass.TwoPass(**options, **more)).drop(columns=["time", "asset"])
        for more in ({}, {"clip_instruments": True}, {"extrapolate": False}, {"conditional": False})
    )
    assert clipped["forecast"][:10].abs().max() > 1
    np.testing.assert_allclose(guarded[:10], constant[:10])
    np.testing.assert_array_equal(guarded[10:], plain[10:])


def test_only_the_variables_that_an_asset_selected_can_trip_the_guard():
    panel = small_panel(noise=0.03)
    train, later = panel.isel(time=slice(120)), panel.isel(time=slice(120, None))
    plain, guarded = (twopass.fit(train, AOGL(extrapolate=flag)) for flag in (True, False))
    constant = twopass.fit(train, "time-invariant").loadings(later).values
    before, after, tripped = plain.loadings(later).values, guarded.loadings(later).values, 0
    for i in np.flatnonzero(plain.kept):
        selected = "*".join(plain.coefficients["regressor"].values[plain.coefficients[i] != 0])
        values = np.hstack([panel["instruments"], panel["characteristics"][:, i]])
        values = values[:, [name in selected for name in ("z1", "z2", "c1", "c2")]]
        own = values[:120][train["returns"][:, i].notnull()]
        outside = ((values[120:] < own.min(axis=0)) | (values[120:] > own.max(axis=0))).any(axis=1)
        np.testing.assert_allclose(
            after[:, i], np.where(outside[:, None], constant[:, i], before[:, i])
        )
        tripped += outside.sum()
    assert tripped > 20


@pytest.mark.parametrize(
    "strategy",
    [AOGL(), GOS(forecast_from="premia"), Hybrid(floor=["f1"]), GOS(extrapolate=False)],
    ids=["aogl", "from premia", "floored", "guarded"],
)
def test_the_terms_of_a_forecast_add_up_to_it(strategy):
    panel = small_panel(balanced=True).assign_coords(characteristic=["z1", "size"])
    shared, fitted, block = fit_block(strategy, block_of(panel), diagnose=False)
    names = {k: v for k, v in vars(block).items() if k.endswith("_names")}
    month = twopass.Month(
        **names,
        time=block.time[-1],
        assets=block.assets,
        instruments=np.array([-9.0, 1.0]),
        characteristics=block.characteristics[-1],
        market_cap=None,
    )
    parts, terms = (
        strategy.forecast(month, fitted, shared),
        strategy.forecast_terms(month, fitted, shared),
    )
    np.testing.assert_allclose(sum(terms.values()), parts.intercept + parts.factor_part, atol=1e-14)
    if isinstance(strategy, AOGL):
        square = (1 - shared["instrument_mean"][1]) ** 2 / shared["instrument_sd"][1] ** 2
        np.testing.assert_allclose(terms["z2*z2"], fitted["coefficients"][:, 5] * square)
