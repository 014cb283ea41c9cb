import numpy as np
import pytest

import twopass
from tests.helpers import regressors, slow_design, small_panel
from twopass.two_pass.model.solver import PathSolver
from twopass_strategies import AOGL, GOS, OGL, ALasso


def slow_first_pass(x, y, columns, strategy):
    """The method step by step, on duplicated columns. Only the path is the product's."""
    free, rest, months = x[:, columns.free], list(columns.penalised), len(y)
    both = np.column_stack([x[:, rest], y])
    both = both - free @ np.linalg.lstsq(free, both, rcond=None)[0]
    scale = np.sqrt((both**2).mean(axis=0)) if strategy.scale_columns else np.ones(len(rest) + 1)
    z, target = (both / scale)[:, :-1], (both / scale)[:, -1]
    groups = (
        [[j] for j in rest] if strategy.groups == "single" else twopass.no_arbitrage_groups(columns)
    )
    groups = [[rest.index(j) for j in group] for group in groups]
    wide = z[:, np.concatenate(groups)]
    if strategy.start == "ridge":
        normal = wide.T @ wide / months + strategy.ridge * np.eye(wide.shape[1])
        start = np.linalg.solve(normal, wide.T @ target / months)
    else:
        start = np.linalg.pinv(wide, rcond=1e-10) @ target
    starts = np.split(start, np.cumsum([len(group) for group in groups])[:-1])
    weights = [
        len(v) ** strategy.size_exponent / np.linalg.norm(v) ** strategy.gamma for v in starts
    ]
    solver = PathSolver(len(rest), groups)
    solver.load(z.T @ z / months, z.T @ target / months, weights)
    deltas, path = solver.whole_path(np.geomspace(1, strategy.delta_ratio, strategy.n_deltas))
    scores, reason = [], "end"
    for delta, beta in zip(deltas, path, strict=True):
        df = free.shape[1] + np.count_nonzero(beta)
        if strategy.df == "duplicated" and beta.any():
            alpha = z.T @ (target - z @ beta) / months
            ratios = [
                np.linalg.norm(alpha[g]) / (delta * w) for g, w in zip(groups, weights, strict=True)
            ]
            df = free.shape[1] + sum(
                len(g) for g, r in zip(groups, ratios, strict=True) if r > 1 - 1e-6
            )
        if strategy.max_df_share and df > strategy.max_df_share * months:
            reason = "df"
            break
        penalty = {"aic": 2 * df, "bic": np.log(months) * df}.get(strategy.criterion)
        penalty = penalty or 2 * df + 2 * df * (df + 1) / (months - df - 1)
        scores.append(months * np.log(np.mean((target - z @ beta) ** 2)) + penalty)
        last = scores[-(strategy.patience or 0) :]
        if strategy.patience and min(last) > min(scores) + strategy.margin:
            reason = "patience"
            break
    best, beta = int(np.argmin(scores)), np.zeros(columns.size)
    beta[rest] = path[best] * scale[-1] / scale[:-1]
    beta[columns.free] = np.linalg.lstsq(free, y - x @ beta, rcond=None)[0]
    return beta, best, reason


UNTRIMMED = {"max_condition": np.inf, "min_months": 40}
VARIANTS = [
    AOGL(**UNTRIMMED),
    ALasso(**UNTRIMMED),
    OGL(**UNTRIMMED),
    AOGL(criterion="bic", gamma=2, size_exponent=0, **UNTRIMMED),
    AOGL(criterion="aicc", ridge=0.1, n_deltas=40, delta_ratio=1e-3, **UNTRIMMED),
    AOGL(scale_columns=False, **UNTRIMMED),
    AOGL(df="duplicated", **UNTRIMMED),
    AOGL(patience=1, margin=0.5, **UNTRIMMED),
    AOGL(patience=False, **UNTRIMMED),
    AOGL(start="ols", patience=None, max_df_share=None, max_condition=np.inf, min_months=80),
]


@pytest.mark.parametrize("strategy", VARIANTS)
def test_against_a_slow_transcription(strategy):
    panel = small_panel(n_assets=16, n_factors=2, n_instruments=3, n_characteristics=4)
    fit, columns = twopass.fit(panel, strategy), regressors(2, 3, 4)
    assert fit.kept.sum() >= 8
    for asset in np.flatnonzero(fit.kept):
        x, y, _ = slow_design(panel, asset)
        beta, best, _ = slow_first_pass(x, y, columns, strategy)
        assert fit.arrays["grid_index"][asset] == best
        np.testing.assert_allclose(fit.coefficients[asset], beta, rtol=1e-5, atol=1e-6)
        chosen = x[:, beta != 0]
        condition = np.linalg.cond(chosen / np.linalg.norm(chosen, axis=0))
        assert fit.arrays["condition_number"][asset] == pytest.approx(condition)


def test_the_stopping_rules_keep_noise_from_filling_a_short_history():
    shape = {"n_factors": 5, "n_instruments": 6, "n_characteristics": 13, "n_months": 120}
    panel = small_panel(n_assets=4, time_varying_share=0, balanced=True, **shape)
    stopped = twopass.fit(panel, ALasso(max_condition=np.inf))
    only_df = twopass.fit(panel, ALasso(max_condition=np.inf, patience=False))
    full = twopass.fit(panel, ALasso(max_condition=np.inf, patience=False, max_df_share=False))
    assert (stopped.arrays["grid_index"] <= only_df.arrays["grid_index"]).all()
    assert ((only_df.coefficients != 0).sum("regressor") <= 60).all()
    assert (full.arrays["grid_index"].where(full.kept, 99) > 90).all()


def test_units_do_not_change_the_selection(panel):
    rescaled = panel.assign(
        returns=panel["returns"] / 100,
        factors=panel["factors"] / 100,
        instruments=panel["instruments"] * 1e4 + 7,
        characteristics=panel["characteristics"] * 100,
    )
    one, other = twopass.fit(panel, "aogl"), twopass.fit(rescaled, "aogl")
    assert ((one.coefficients != 0) == (other.coefficients != 0)).all()


def test_a_fit_that_did_not_converge_says_so(panel):
    with pytest.raises(twopass.FitError, match=r"No asset was kept \(.*\d+ not_converged"):
        twopass.fit(panel, AOGL(max_steps=1, tolerance=1e-15))


@pytest.mark.parametrize("strategy", ["aogl", "alasso", "gos", "time-invariant"])
def test_exact_fits_are_forecast_and_left_out_of_the_second_pass(strategy):
    panel = small_panel(balanced=True)
    returns = panel["returns"].values
    returns[:, 0], returns[:, 1], returns[:, 2] = 0.01, panel["factors"].values[:, 1], 0.0
    fit = twopass.fit(panel, strategy)
    assert list(fit.status.values[:3]) == ["exact_fit"] * 3
    assert fit.kept[:3].all()
    assert fit.coefficients.sel(regressor="const")[0] == pytest.approx(0.01)
    assert fit.coefficients.sel(regressor="f2")[1] == pytest.approx(1)
    np.testing.assert_allclose(
        fit.nu, twopass.fit(panel.isel(asset=slice(3, None)), strategy).nu, atol=1e-14
    )


@pytest.mark.parametrize("strategy", ["aogl", "alasso", "gos"])
def test_a_constant_characteristic_is_dropped_with_its_groups(strategy):
    panel = small_panel(balanced=True)
    panel["characteristics"].values[:, :, 0] = 0.3
    fit, without = (
        twopass.fit(panel, strategy),
        twopass.fit(panel, strategy, model={"characteristics": ["c2"]}),
    )
    shared = fit.coefficients.sel(regressor=without.coefficients["regressor"])
    np.testing.assert_allclose(shared, without.coefficients, atol=1e-7)
    assert (fit.coefficients != 0).sum() == (without.coefficients != 0).sum()
    assert (fit.arrays["arbitrage"] == without.arrays["arbitrage"]).all()


def test_a_column_that_copies_the_constant_is_dropped_and_is_no_arbitrage():
    panel = small_panel(balanced=True, n_instruments=1)
    panel["instruments"].values[:, 0] = np.tile([-1, 1], 90)
    panel["returns"].values[:] += (
        2 * (panel["factors"][:, 0] * panel["instruments"][:, 0]).values[:, None]
    )
    fit = twopass.fit(panel, "aogl")
    assert (fit.coefficients.sel(regressor="z1*z1") == 0).all()
    assert (fit.coefficients.sel(regressor="f1*z1") != 0).all()
    assert not fit.arrays["arbitrage"].any()


def test_without_instruments_and_characteristics_it_is_ols():
    panel = small_panel(n_instruments=0, n_characteristics=0, balanced=True)
    fit = twopass.fit(panel, "aogl")
    x, y, _ = slow_design(panel, 3)
    np.testing.assert_allclose(fit.coefficients[3], np.linalg.lstsq(x, y, rcond=None)[0])
    np.testing.assert_allclose(fit.nu, twopass.fit(panel, "time-invariant").nu)


def test_a_group_whose_start_is_zero_never_enters(panel):
    def only_first(gram, moments, memberships):
        return np.eye(len(moments))[0]

    fit = twopass.fit(panel, AOGL(start=only_first))
    used = (fit.coefficients[fit.kept.values] != 0).any("asset")
    assert set(used["regressor"].values[used.values]) == {"const", "f1", "f2", "2*z1"}


def test_bad_assets_get_their_reasons():
    panel = small_panel(balanced=True)
    panel["factors"].values[:70, 1] = 0.0
    returns, characteristics = panel["returns"].values, panel["characteristics"].values
    returns[70:, 0] = returns[:-21, 1] = returns[:-5, 2] = np.nan
    characteristics[:, 3, 1] = characteristics[:, 3, 0]
    characteristics[:, 4, 1] = characteristics[:, 4, 0] + 1e-3 * characteristics[:, 4, 1]
    status = twopass.fit(panel, GOS(min_months=10)).status.values
    assert list(status[:5]) == [
        "singular",
        "underdetermined",
        "too_short",
        "singular",
        "ill_conditioned",
    ]
    assert "kept" in status


def test_the_unscaled_condition_number(panel):
    fit = twopass.fit(panel, GOS(scale_condition=False, max_condition=np.inf))
    asset = int(fit.kept.argmax("asset"))
    assert fit.arrays["condition_number"][asset] == pytest.approx(
        np.linalg.cond(slow_design(panel, asset)[0])
    )


@pytest.mark.parametrize(
    ("variable", "change", "message"),
    [
        ("instruments", lambda v: 3.0, "1990-01 to 2004-12: The instrument 'z2' is constant"),
        ("instruments", lambda v: 1 - 2 * v[:, 0], "instruments 'z1', 'z2' are collinear"),
        ("factors", lambda v: v[:, 0] / 2, "factors 'f1', 'f2' are collinear"),
    ],
)
def test_a_degenerate_window_fails_by_name(panel, variable, change, message):
    panel[variable].values[:, 1] = change(panel[variable].values)
    with pytest.raises(twopass.FitError, match=message):
        twopass.fit(panel, "aogl")


def test_each_part_can_be_replaced(panel):
    def same(strategy, other):
        return np.allclose(
            *(twopass.fit(panel, s).coefficients for s in (strategy, other)), equal_nan=True
        )

    assert not same(AOGL(), ALasso())
    assert same(AOGL(groups=lambda columns: [[j] for j in columns.penalised]), ALasso())
    assert same(AOGL(criterion=lambda df, months: np.log(months) * df), AOGL(criterion="bic"))
    assert same(AOGL(start=lambda q, c, m: np.linalg.solve(q + np.diag(1 / m), c)), AOGL())
    fit = twopass.fit(panel, AOGL(factor_means=lambda factors, terms: np.full((2, 3), 0.5)))
    assert (fit.F == 0.5).all()


@pytest.mark.parametrize(
    "part",
    [
        {"groups": lambda columns: [[0, 1]]},
        {"groups": lambda columns: [[999]]},
        {"start": lambda q, c, m: c[:2]},
        {"criterion": lambda df, months: 1.0},
        {"factor_means": lambda factors, terms: np.zeros(2)},
    ],
)
def test_a_broken_part_is_named(panel, part):
    with pytest.raises(twopass.StrategyError, match=next(iter(part))):
        twopass.fit(panel, AOGL(**part))


def test_too_many_regressors_are_refused():
    panel = small_panel(n_assets=2, n_instruments=40, n_characteristics=120)
    with pytest.raises(twopass.SettingsError, match="limit is 5,000"):
        twopass.fit(panel, "aogl")
