import warnings

import numpy as np
import pytest

import twopass
from tests.helpers import regressors, slow_design, small_panel
from twopass_strategies import AOGL, GOS, Hybrid, TimeInvariant


def beta3(beta2, n_factors, n_terms, q):
    """With duplication, commutation and Kronecker matrices, as Gagliardini et al. write it."""
    b = beta2[: n_factors * n_terms].reshape(n_factors, n_terms)
    g = beta2[n_factors * n_terms :].reshape(n_factors, q)

    def commutation(rows, columns):
        return np.eye(rows * columns)[np.arange(rows * columns).reshape(rows, columns).T.ravel()]

    pairs = [(r, c) for c in range(n_terms) for r in range(c, n_terms)]
    duplication = np.zeros((n_terms**2, len(pairs)))
    for j, (r, c) in enumerate(pairs):
        duplication[[r * n_terms + c, c * n_terms + r], j] = 1
    top = np.linalg.pinv(duplication) @ np.kron(b.T, np.eye(n_terms))
    return np.vstack([top, commutation(q, n_terms) @ np.kron(g.T, np.eye(n_terms))])


def slow_second_pass(panel, fit, shape):
    n_factors, p, q = shape
    columns, length = regressors(*shape), panel.sizes["time"]
    d1, d2 = columns.n_intercept, columns.size - columns.n_intercept
    basis = [beta3(unit, n_factors, p + 1, q) for unit in np.eye(d2)]
    assets = []
    for i in np.flatnonzero(fit.status == "kept"):
        (x, y, observed), beta = slow_design(panel, i), fit.coefficients.values[i]
        chosen, e = beta != 0, y - x @ beta
        inverse = np.zeros((columns.size,) * 2)
        inverse[np.ix_(chosen, chosen)] = np.linalg.inv(x[:, chosen].T @ x[:, chosen] / len(y))
        v = inverse @ (x.T * e**2) @ x / len(y) @ inverse
        scores = np.zeros((columns.size, length))
        scores[:, observed] = inverse @ x.T * e / len(y)
        rows = chosen[:d1]
        assets.append(
            (beta[:d1][rows], beta3(beta[d1:], n_factors, p + 1, q)[rows], rows, v, len(y), scores)
        )

    def estimate(nu):
        normal = right = bias = psi = 0
        for b1, b3, rows, v, months, scores in assets:
            w = np.eye(len(b1))
            if nu is not None:
                c = np.hstack([np.eye(d1), -np.column_stack([j @ nu for j in basis])])[rows].T
                w = np.diag(1 / np.diag(length / months * c.T @ v @ c))
                bias += (
                    sum(j[rows].T @ w @ c.T @ v[:, d1 + m] for m, j in enumerate(basis)) / months
                )
                psi += b3.T @ w @ c.T @ scores
            normal, right = normal + b3.T @ w @ b3, right + b3.T @ w @ b1
        return np.linalg.solve(normal, right), normal, bias, psi

    nu = estimate(estimate(None)[0])[0]
    _, normal, bias, psi = estimate(nu)
    psi = np.linalg.solve(normal, psi)
    return nu, nu - np.linalg.solve(normal, bias), psi @ psi.T


@pytest.mark.parametrize("shape", [(2, 3, 1), (3, 1, 2), (1, 2, 3), (3, 0, 2), (2, 1, 0)])
@pytest.mark.parametrize("strategy", ["aogl", "alasso", "gos"])
def test_against_kronecker_matrices(shape, strategy):
    sizes = dict(zip(("n_factors", "n_instruments", "n_characteristics"), shape, strict=True))
    panel = small_panel(n_assets=60, noise=0.03, **sizes)
    fit = twopass.fit(panel, strategy, chunk_size=17)
    nu, unbiased, covariance = slow_second_pass(panel, fit, shape)
    np.testing.assert_allclose(fit.nu.values.ravel(), nu, atol=1e-11)
    np.testing.assert_allclose(fit.Lambda, fit.F + fit.nu)
    if strategy == "gos":
        np.testing.assert_allclose(fit.nu_unbiased.values.ravel(), unbiased, atol=1e-11)
        np.testing.assert_allclose(fit.arrays["nu_covariance"], covariance, atol=1e-15)


def test_entries_that_no_row_identifies_are_flagged(panel):
    fit = twopass.fit(panel, AOGL(groups=lambda columns: []))
    flags = fit.estimates.query("parameter == 'nu'")
    assert list(flags["identified"]) == [True, False, False] * 2
    assert (fit.nu.values[:, 1:] == 0).all()
    assert fit.wald_tests["statistic"].isna().all()


def test_a_second_pass_without_assets_does_not_block_the_forecast():
    panel = small_panel(n_assets=2, balanced=True)
    panel["returns"].values[:] = panel["factors"].values
    split = twopass.Split(test=["2004-01", "2004-12"])
    with pytest.warns(twopass.TwopassWarning, match="no premia"):
        run = twopass.backtest(panel, {"a": "aogl", "b": AOGL(forecast_from="premia")}, split)
    assert run.fit("a").nu.isnull().all()
    assert run.forecasts.sel(strategy="a").notnull().all()
    assert list(run.failures["strategy"]) == ["b"]


@pytest.mark.parametrize("strategy", [GOS, AOGL])
def test_estimates_approach_the_truth(strategy):
    errors = []
    for n_assets, n_months in ((50, 240), (400, 2400)):
        panel, truth = twopass.simulate_panel(n_assets=n_assets, n_months=n_months, start="1800-01")
        fit = twopass.fit(panel, strategy(standardise=False))
        on_terms = fit.coefficients.values[:, regressors(3, 2, 2).factor_term]
        gaps = (fit.nu - truth["N"], fit.F - truth["F"], on_terms - truth["B"])
        errors.append([float(np.sqrt((gap**2).mean())) for gap in gaps])
    assert (np.array(errors[1]) < 0.55 * np.array(errors[0])).all()
    assert errors[1][0] < 3e-4


def test_many_more_assets_than_months():
    panel, truth = twopass.simulate_panel(
        n_assets=3000, n_months=70, time_varying_share=0, constant_premia=True, balanced=True
    )
    fit = twopass.fit(panel, "time-invariant")
    assert abs(fit.nu_unbiased - truth["N"]).max() < 1e-3


def test_against_linearmodels_on_a_balanced_panel():
    panel = small_panel(n_assets=20, balanced=True, time_varying_share=0)
    returns, factors = panel["returns"].to_pandas(), panel["factors"].to_pandas()
    fit = twopass.fit(panel, TimeInvariant())
    x, nu_pooled = slow_design(panel[["returns", "factors"]], 0)[0], fit.arrays["nu_pooled"].values
    residuals = returns.to_numpy() - x @ fit.coefficients.values.T
    variances = ((x @ np.linalg.solve(x.T @ x, np.r_[1, -nu_pooled]))[:, None] * residuals) ** 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from linearmodels.asset_pricing import LinearFactorModel, TradedFactorModel

        plain = LinearFactorModel(returns, factors).fit()
        weighted = LinearFactorModel(returns, factors, sigma=np.diag(variances.sum(axis=0))).fit()
        lags = int(fit.arrays["newey_west_lags"])
        traded = TradedFactorModel(returns, factors).fit("kernel", debiased=False, bandwidth=lags)
    np.testing.assert_allclose(fit.coefficients, traded.params)
    np.testing.assert_allclose(nu_pooled + fit.F[:, 0], plain.risk_premia)
    np.testing.assert_allclose(fit.Lambda[:, 0], weighted.risk_premia)
    errors = fit.estimates.query("parameter == 'F' and term == 'const'")["std_error"]
    np.testing.assert_allclose(errors, traded.risk_premia_se)


def test_whites_errors_and_wald_tests_against_statsmodels(panel):
    import statsmodels.api as sm

    fit = twopass.fit(panel, Hybrid(factor_means="ols", standardise=False))
    terms, path = sm.add_constant(panel["instruments"].values), fit.premia()
    for k, factor in enumerate(["f1", "f2"]):
        theirs = sm.OLS(panel["factors"].values[:, k], terms).fit(cov_type="HC0")
        ours = fit.estimates.query("parameter == 'F' and factor == @factor")
        np.testing.assert_allclose(ours[["estimate", "std_error"]].T, [theirs.params, theirs.bse])
        test = theirs.wald_test(np.eye(3)[1:], scalar=True)
        np.testing.assert_allclose(
            fit.wald_tests.loc[k, ["statistic", "p_value"]].astype(float),
            [test.statistic, test.pvalue],
        )
        width = np.diff(theirs.get_prediction(terms).conf_int()).ravel()
        np.testing.assert_allclose((path["high"] - path["low"]).sel(factor=factor), width)


@pytest.mark.parametrize(
    ("strategy", "n_assets", "label"),
    [
        ("time-invariant", 600, "valid"),
        ("time-invariant", 25, "approximate"),
        ("gos", 600, "approximate"),
    ],
)
def test_lambda_is_called_valid_only_where_simulations_found_it_so(strategy, n_assets, label):
    estimates = twopass.fit(small_panel(n_assets=n_assets), strategy).estimates.dropna()
    labels = dict(estimates.groupby("parameter")["interval"].agg(set))
    assert labels == {"F": {"valid"}, "Lambda": {label}, "nu_unbiased": {"approximate"}}


def test_intervals_after_selection_are_labelled(panel):
    fit = twopass.fit(panel, "aogl")
    assert set(fit.estimates["interval"]) == {"conditional", "none"}
    assert "conditional: holds the selected model fixed" in fit.summary()
    assert twopass.fit(panel, AOGL(shrinkage=0.5)).estimates["std_error"].isna().all()
