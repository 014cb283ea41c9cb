"""The newer estimators against heavy packages, through `twopass check`, and in their campaigns."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy.linalg import subspace_angles

import twopass
from tests.helpers import ROOT, SPLIT, small_panel
from twopass_strategies import IPCA, ScikitLearn

pytestmark = pytest.mark.slow

BOOSTERS = ["lightgbm.LGBMRegressor", "xgboost.XGBRegressor"]


@pytest.mark.parametrize(
    "strategy",
    [
        "hierarchical",
        {"use": "hierarchical", "degree": 2, "interactions": True, "forecast_from": "premia"},
        {"use": "hierarchical", "factor_means": "lasso"},
        "ipca",
        {"use": "ipca", "n_factors": 1, "intercept": True},
        {"use": "rolling-beta", "vasicek": True},
        {"use": "sklearn", "target": "demeaned", "weights": "month", "importance": 12},
        {"use": "sklearn", "regressor": BOOSTERS[0], "parameters": {"n_estimators": 5}},
    ],
    ids=str,
)
def test_it_passes_the_check(strategy):
    assert twopass.check_strategy(strategy)["passed"].all()


@pytest.mark.parametrize("intercept", [False, True])
def test_ipca_agrees_with_the_package_up_to_rotation(intercept):
    panel = small_panel(n_assets=120, n_months=80, n_characteristics=4, balanced=True)
    panel["returns"].values[np.random.default_rng(0).random((80, 120)) < 0.3] = np.nan
    months, assets = np.nonzero(panel["returns"].notnull().values)
    c = np.insert(panel["characteristics"].values[months, assets], 0, 1, axis=1)
    with warnings.catch_warnings(action="ignore"):
        from ipca import InstrumentedPCA

        theirs = InstrumentedPCA(n_factors=2, intercept=intercept, iter_tol=1e-10)
        theirs.fit(c, panel["returns"].values[months, assets], np.column_stack([assets, months]))
    ours = twopass.fit(panel, IPCA(n_factors=2, intercept=intercept, tolerance=1e-11)).arrays
    assert subspace_angles(ours["Gamma"], theirs.Gamma[:, :2]).max() < 1e-6
    fitted = ours["factor_returns"].values @ ours["Gamma"].values.T + ours["Gamma_alpha"].values
    np.testing.assert_allclose(fitted, (theirs.Gamma @ theirs.Factors).T, atol=1e-7)


@pytest.mark.parametrize("path", BOOSTERS)
def test_boosting_packages_are_seeded_quiet_and_on_one_thread(path, capfd):
    panel = small_panel()
    panel["returns"] += 0.2 * np.abs(panel["characteristics"].values[..., 0])
    parameters = {"n_estimators": 20, "max_depth": 2, "colsample_bytree": 0.5}
    strategy = ScikitLearn(
        regressor=path, parameters=parameters, target="demeaned", weights="month", importance=36
    )
    run = twopass.backtest(panel, strategy, {"s": SPLIT})
    first, second = run.tables["importance"]["r2_cross_section_lost"]
    assert first > 0.02 > second
    assert not capfd.readouterr().out
    given = strategy._new_regressor().get_params()
    assert (given["n_jobs"], given["random_state"]) == (1, 0)
    with pytest.raises(twopass.SettingsError, match="Did you mean 'max_depth'"):
        twopass.sweep(strategy, {"parameters.max_dept": [2, 4]})


@pytest.mark.filterwarnings("ignore::twopass.TwopassWarning")
@pytest.mark.parametrize("name", ["machine_learning", "smooth_terms"])
def test_the_campaigns_run(tmp_path, name):
    panel = small_panel(
        n_months=564, n_factors=4, n_characteristics=3, start="1973-01", balanced=True
    )
    twopass.save_panel(panel.assign_coords(factor=["Mkt-RF", "HML", "SMB", "Mom"]), tmp_path / "p")
    campaign = ROOT / "experiments" / "campaigns" / f"{name}.toml"
    run = twopass.run_campaign(campaign, panel=tmp_path / "p", out=tmp_path / "run", report=False)
    assert run.tables["failures"].empty
    assert run.forecasts.notnull().any(["time", "asset"]).all()


def test_the_benchmark_runs():
    command = [sys.executable, "-m", "experiments.benchmarks.estimators", "--quick"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("target") == 3
