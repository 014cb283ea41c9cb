import itertools

import numpy as np
import pytest

import twopass
from tests.helpers import regressors, slow_design, small_panel
from twopass.two_pass.model.groups import has_arbitrage
from twopass.two_pass.model.regressors import intercepts_and_loadings


def test_the_papers_example_has_its_32_models_and_only_they_pass():
    columns = regressors(2, 1, 1)
    groups = [{j + 1 for j in group} for group in twopass.no_arbitrage_groups(columns)]
    assert list(columns.free + 1) == [1, 6, 8]
    assert groups == [{2}, {3, 7}, {3, 9}, {4, 5, 10}, {4, 5, 11}]
    unions = {
        frozenset({1, 6, 8}.union(*chosen))
        for size in range(6)
        for chosen in itertools.combinations(groups, size)
    }
    supports = np.ones((256, 11), dtype=bool)
    supports[:, columns.penalised] = list(itertools.product([False, True], repeat=8))
    passing = supports[~has_arbitrage(columns, supports, np.ones_like(supports))]
    assert len(unions) == 32
    assert {frozenset(np.flatnonzero(support) + 1) for support in passing} == unions


@pytest.mark.parametrize(("n_factors", "size", "count"), [(4, 199, 97), (5, 219, 116)])
def test_the_papers_sizes(n_factors, size, count):
    columns = regressors(n_factors, 6, 13)
    assert (columns.size, len(twopass.no_arbitrage_groups(columns))) == (size, count)
    assert len(set(columns.names)) == size


def test_names():
    names = "const 2*z1 z1*z1 c1 z1*c1 f1 f1*z1 f2 f2*z1 f1*c1 f2*c1"
    assert regressors(2, 1, 1).names == tuple(names.split())


@pytest.mark.parametrize(("n_factors", "p", "q"), [(2, 3, 4), (3, 0, 2), (1, 2, 0), (2, 0, 0)])
def test_columns_and_their_split_into_intercept_and_loadings(n_factors, p, q):
    panel = small_panel(n_factors=n_factors, n_instruments=p, n_characteristics=q, balanced=True)
    x, _, _ = slow_design(panel, 0)
    columns, factors = regressors(n_factors, p, q), panel["factors"].values
    instruments = x[:, 1 : p + 1] / 2
    own = panel["characteristics"].values[:, 0] if q else np.zeros((len(x), 0))
    np.testing.assert_allclose(columns.values(factors, instruments, own), x, atol=1e-14)
    beta = np.random.default_rng(0).standard_normal((1, columns.size))
    a, b = intercepts_and_loadings(columns, beta, np.r_[1, instruments[5]], own[5:6])
    assert a[0] == pytest.approx(x[5, : columns.n_intercept] @ beta[0, : columns.n_intercept])
    assert a[0] + b[0] @ factors[5] == pytest.approx(x[5] @ beta[0])
