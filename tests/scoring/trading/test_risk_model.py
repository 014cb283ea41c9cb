"""The risk model on markets whose covariance is known."""

import numpy as np
import pytest

from twopass.scoring.trading.risk_model import RiskModel


def learnt(n_stocks=300, n_months=150, widen=lambda values: values, scale=1.0):
    """The model's last covariance, and the true one."""
    rng = np.random.default_rng(0)
    values = rng.uniform(-0.5, 0.5, (n_stocks, 2))
    category = np.arange(n_stocks) % 4
    loadings = np.column_stack(
        [0.05 * rng.normal(1, 0.3, n_stocks), 0.05 * values[:, 0], 0.03 * np.eye(4)[category]]
    )
    own = 0.08 * np.exp(values[:, 1] + rng.normal(0, 0.2, n_stocks))
    characteristics = widen(values)
    model = RiskModel(n_stocks, characteristics.shape[1], 6)
    for month in range(n_months):
        outlook = model.outlook(np.arange(n_stocks), characteristics, category)
        assert (model.risk(outlook) is None) == (month < 24)
        returns = loadings @ rng.normal(size=6) + own * rng.normal(size=n_stocks)
        model.learn(outlook, scale * returns)
    risk = model.risk(model.outlook(np.arange(n_stocks), characteristics, category))
    return risk, scale**2 * (loadings @ loadings.T + np.diag(own**2)), values, category


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": 0.01},
        {"widen": lambda v: np.column_stack([v, v, 0 * v, 1e9 * np.exp(v)])},
        {
            "n_stocks": 40,
            "widen": lambda v: np.sin(v @ np.random.default_rng(1).normal(size=(2, 60))),
        },
    ],
    ids=["plain", "calm", "collinear", "more characteristics than stocks"],
)
def test_it_predicts_the_risk_of_portfolios(options):
    risk, truth, values, category = learnt(**options)
    for weights in (
        np.ones(len(values)),
        values[:, 0] - values[:, 0].mean(),
        (category == 1) - 0.25,
        np.random.default_rng(2).normal(size=len(values)),
        risk.minimum_variance_weights(),
    ):
        ratio = np.sqrt(risk.variance(weights) / (weights @ truth @ weights))
        assert 0.7 < ratio < 1.3


def test_minimum_variance_equals_that_of_the_whole_matrix():
    risk = learnt(n_stocks=50, n_months=30)[0]
    solved = np.linalg.solve(
        risk.loadings @ risk.loadings.T + np.diag(risk.own_variances), [1] * 50
    )
    np.testing.assert_allclose(risk.minimum_variance_weights(), solved / solved.sum())
