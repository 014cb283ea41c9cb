import numpy as np
import pytest

import twopass
from tests.helpers import small_panel
from twopass.two_pass.model import factor_means, uncertainty


def joint_rejections(months, n_factors, n_instruments):
    """Percent of 5% tests that reject, when no instrument predicts any factor."""
    rng, rejected = np.random.default_rng(0), []
    for _ in range(300):
        terms = np.column_stack([np.ones(months), rng.standard_normal((months, n_instruments))])
        factors = rng.standard_normal((months, n_factors))
        means = factor_means.ols(factors, terms)
        covariance = uncertainty.white_covariance(factors, terms, np.ones(means.shape, bool))
        slopes = np.arange(means.size).reshape(means.shape)[:, 1:].ravel()
        test = uncertainty.wald_test(means.ravel()[slopes], covariance[np.ix_(slopes, slopes)])
        rejected.append(test[1] < 0.05)
    return 100 * np.mean(rejected)


@pytest.mark.parametrize(
    ("shape", "label"),
    [((360, 3, 2), "valid"), ((438, 4, 6), "approximate"), ((60, 3, 2), "approximate")],
)
def test_a_wald_test_is_called_valid_only_where_it_holds_its_size(shape, label):
    sizes = dict(zip(("n_months", "n_factors", "n_instruments"), shape, strict=True))
    tests = twopass.fit(small_panel(balanced=True, **sizes), "hybrid").wald_tests
    assert tests["interval"].iloc[-1] == label
    assert (joint_rejections(*shape) < 9) == (label == "valid")


def test_a_runs_labels_go_by_the_length_of_each_window():
    panel = small_panel(n_assets=200, n_instruments=6, balanced=True)
    split = twopass.Split(test=["1995-01", "2004-12"], refit_every=60)
    run = twopass.backtest(panel, {"use": "hybrid", "factor_means": "ols"}, split)
    labels = run.tables["premia"].set_index("time")["interval"]
    assert {*labels["1999-12"]} == {"approximate"} and {*labels["2000-01"]} == {"valid"}
    short = run.fit("hybrid", train_end="1994-12").estimates
    assert set(short["interval"]) == {"approximate", "none"}
    assert set(run.tables["wald_tests"]["interval"]) == {"approximate"}


def test_loadings_that_move_with_characteristics_alone_are_not_constant():
    estimates = twopass.fit(small_panel(n_assets=600, n_instruments=0), "gos").estimates
    assert set(estimates.query("parameter == 'Lambda'")["interval"]) == {"approximate"}
