import tomllib

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import twopass
from twopass_strategies import ScikitLearn

SEARCH = """
use = "sklearn.model_selection.GridSearchCV"
estimator = { use = "sklearn.pipeline.Pipeline", steps = [
    "sklearn.preprocessing.StandardScaler", ["model", { use = "sklearn.linear_model.Ridge" }],
] }
param_grid = { model__alpha = [100.0, 1000.0] }
cv = { use = "sklearn.model_selection.KFold", n_splits = 2, shuffle = true }
"""


@pytest.fixture(scope="module")
def block(stocks):
    return twopass.Block(
        time=stocks["time"].values.astype("datetime64[M]"),
        assets=stocks["asset"].values,
        **{name: stocks[name].values.copy() for name in ("factors", "instruments", "returns")},
        characteristics=stocks["characteristics"].values.copy(),
        market_cap=None,
        **{
            f"{k}_names": tuple(stocks[k].values)
            for k in ("factor", "instrument", "characteristic")
        },
    )


def predictions(strategy, block):
    return strategy.fit(block)[0].predict(np.eye(3))


@pytest.mark.parametrize(
    "regressor",
    [
        LinearRegression(),
        make_pipeline(StandardScaler(), LinearRegression()),
        GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [0.0]}, cv=2),
    ],
)
def test_demeaned_returns_with_each_month_given_the_same_say(block, rows, regressor):
    months, _, y, c, _ = rows
    means = np.array([y[months == t].mean() for t in months])
    root = np.bincount(months)[months] ** -0.5
    slopes = np.linalg.lstsq(c * root[:, None], (y - means) * root)[0]
    found = predictions(ScikitLearn(regressor=regressor, target="demeaned", weights="month"), block)
    np.testing.assert_allclose(found, np.unique(means).mean() + slopes[0] + slopes[1:])


def test_nested_tables_build_what_python_would(block):
    steps = [("scale", StandardScaler()), ("model", Ridge())]
    grid, folds = {"model__alpha": [100.0, 1000.0]}, KFold(2, shuffle=True)
    expected = predictions(
        ScikitLearn(regressor=GridSearchCV(Pipeline(steps), grid, cv=folds)), block
    )
    table = tomllib.loads(SEARCH)
    for options in (
        {"regressor": dict(table)},
        {"regressor": table.pop("use"), "parameters": table},
    ):
        np.testing.assert_array_equal(predictions(ScikitLearn(**options), block), expected)
    assert folds.random_state is None


def test_the_seed_reaches_splitters_and_candidates_but_spares_what_is_set(block):
    forests = [RandomForestRegressor(2, max_depth=2, n_jobs=-1), Ridge(random_state=9)]
    search = GridSearchCV(Pipeline([("m", Ridge())]), [{"m": forests}], cv=KFold(2, shuffle=True))
    fitted = ScikitLearn(regressor=search, seed=5).fit(block)[0]
    forest, ridge = fitted.param_grid[0]["m"]
    assert (fitted.cv.random_state, forest.random_state, ridge.random_state) == (5, 5, 9)
    assert forest.n_jobs == 1
    assert forests[0].random_state is None


def test_a_splitter_by_groups_keeps_months_whole(block, rows):
    lasso = make_pipeline(LassoCV(cv=GroupKFold(3)))
    folds = ScikitLearn(regressor=lasso).fit(block)[0][-1].cv
    assert len(folds) == 3
    assert not any(set(rows[0][train]) & set(rows[0][test]) for train, test in folds)


def test_importance_is_the_loss_of_r2_in_months_that_its_fit_has_not_seen(stocks, rows):
    months, _, y, c, _ = rows
    panel = stocks.assign(returns=stocks["returns"] + 0.1 * stocks["characteristics"][..., 1])
    y, held = y + 0.1 * c[:, 2], months >= 72
    slopes = np.linalg.lstsq(c[~held], y[~held])[0]

    def squares(errors):
        return sum(errors[months == t].var() * np.sum(months == t) for t in range(72, 96))

    errors = y - c @ slopes
    lost = [
        (squares(errors + c[:, m] * slopes[m]) - squares(errors)) / squares(y) for m in (1, 2, 3)
    ]
    linear = {"use": "sklearn", "regressor": LinearRegression()}
    table = twopass.fit(panel, linear | {"importance": 24}).tables["importance"]
    np.testing.assert_allclose(table["r2_cross_section_lost"], lost)
    assert list(table["r2_cross_section_lost"] > 3 * table["se"]) == [False, True, False]
    assert not twopass.fit(panel, linear).tables
    with pytest.raises(twopass.FitError, match="no returns to train on"):
        twopass.fit(panel, linear | {"importance": 96})


def test_importance_moves_no_forecast(stocks):
    awaiting = stocks.copy(deep=True)
    awaiting["returns"][-1] = awaiting["factors"][-1] = np.nan
    one, other = (twopass.forecast(awaiting, ScikitLearn(importance=n)) for n in (0, 12))
    assert one["forecast"].equals(other["forecast"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regressor": {"alpha": 1.0}}, "needs the key 'use'"),
        ({"regressor": {"use": "sklearn.linear_model.Ridge", "alfa": 1}}, "alfa"),
        ({"regressor": ["sklearn.preprocessing.StandardScaler"]}, "cannot predict"),
        ({"regressor": "absent_package.Forest"}, "absent_package"),
        ({"regressor": GridSearchCV(Ridge(), {"alfa": [1.0]})}, "alfa"),
        ({"regressor": GridSearchCV(Ridge(), {"alpha": []})}, "non-empty"),
        ({"regressor": "sklearn.neighbors.KNeighborsRegressor", "weights": "month"}, "no weights"),
        ({"regressor": "sklearn.linear_model.LassoLarsCV", "weights": "month"}, "no weights"),
    ],
)
def test_mistakes_are_refused_at_once(options, message):
    with pytest.raises(twopass.SettingsError, match=message):
        ScikitLearn(**options)


def test_categories_of_the_window_become_dummies_and_later_ones_change_nothing(stocks, rows):
    months, assets, y, c, _ = rows
    codes = np.tile(np.arange(40) % 4 + 0.0, (96, 1))
    codes[codes == 0] = np.nan
    codes[90:, 1::8] = 0  # the first label appears only in the test period
    labels = {"labels": ["new", "a", "b", "c"]}
    panel = stocks.assign(category=(("time", "asset"), codes, labels))
    forest = RandomForestRegressor(3, max_depth=3, max_features=2, random_state=0)
    strategy = ScikitLearn(regressor=forest, categories=True, importance=12)
    run = twopass.backtest(panel, strategy, twopass.Split(test=["1997-01", "1997-12"]))
    x = np.column_stack([c[:, 1:], codes[months, assets, None] == [1, 2, 3]])
    tested = months >= 84
    expected = forest.fit(x[~tested], y[~tested]).predict(x[tested])
    found = run.forecasts.values[0, 0, 0][months[tested] - 84, assets[tested]]
    np.testing.assert_allclose(found, expected)
    with pytest.raises(twopass.FitError, match="the panel has none"):
        twopass.fit(stocks.drop_vars("category", errors="ignore"), strategy)
