"""Months and weights in nests of regressors, checked by spies and against scikit-learn by hand."""

import warnings

import numpy as np
import pytest
import sklearn
from sklearn import ensemble, feature_selection, model_selection
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import LassoCV, Ridge, RidgeCV, SGDRegressor
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import FeatureUnion, Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import twopass
from twopass_strategies import ScikitLearn

SIZES = 10 + 2 * np.arange(24)
MONTHS = np.repeat(np.arange(24), SIZES)
WEIGHTS = SIZES.mean() / SIZES[MONTHS]
_rng = np.random.default_rng(0)
X = np.column_stack([MONTHS / 100, _rng.normal(size=(len(MONTHS), 2))])  # it tells each row's month
Y = 0.05 * X[:, 1] + _rng.normal(0, 0.1, len(MONTHS))
TRAIN, HELD = MONTHS < 20, MONTHS >= 20
SEEN = set()


def fitted(regressor, **options):
    observed = np.arange(SIZES.max()) < SIZES[:, None]
    returns = np.full(observed.shape, np.nan)
    characteristics = np.full((*observed.shape, 3), np.nan)
    returns[observed], characteristics[observed] = Y, X
    block = twopass.Block(
        time=np.arange("2000-01", "2002-01", dtype="datetime64[M]"),
        assets=np.arange(SIZES.max()),
        returns=returns,
        characteristics=characteristics,
        market_cap=None,
        factors=np.zeros((24, 0)),
        instruments=np.zeros((24, 0)),
        factor_names=(),
        instrument_names=(),
        characteristic_names=("month", "a", "b"),
    )
    return ScikitLearn(regressor=regressor, **options).fit(block)[0]


def note(where, x, weights):
    months = np.rint(100 * x[:, 0]).astype(int)
    SEEN.add(
        (where, weights is not None and np.allclose(weights, WEIGHTS[MONTHS.searchsorted(months)]))
    )


class Spy(RegressorMixin, BaseEstimator):
    def __init__(self, level=0):
        self.level = level

    def fit(self, x, y, sample_weight=None):
        note("fit", x, sample_weight)
        self.coef_ = 1.0 / np.arange(1, x.shape[1] + 1)
        return self

    def predict(self, x):
        return x[:, 0]

    def score(self, x, y, sample_weight=None):
        note("score", x, sample_weight)
        return self.level


class SpyingFolds(GroupKFold):
    def split(self, x, y=None, groups=None):
        SEEN.add(("split", np.allclose(groups, 100 * x[:, 0])))
        return super().split(x, y, groups)


def search(estimator=None, grid=None, kind=GridSearchCV, **options):
    grid = grid or {"level": [0, 1]}
    estimator = Spy() if estimator is None else estimator
    return kind(estimator, grid, cv=SpyingFolds(2), error_score="raise", **options)


def unscaled():
    return StandardScaler(with_mean=False, with_std=False)


SELECTOR = feature_selection.RFECV(Spy(), cv=SpyingFolds(2))
NESTS = {
    "search": search(),
    "search of a pipeline": search(make_pipeline(unscaled(), Spy()), {"spy__level": [0, 1]}),
    "search of steps": search(Pipeline([("last", Ridge())]), {"last": [Spy(), search()]}),
    "pipeline": make_pipeline(unscaled(), "passthrough", search()),
    "search of a search": search(search(), {"estimator__level": [0]}),
    "halving": search(kind=model_selection.HalvingGridSearchCV, min_resources=200),
    "target": TransformedTargetRegressor(search(), transformer=StandardScaler()),
    "search of a target": search(TransformedTargetRegressor(Spy()), {"regressor__level": [0]}),
    "selector": make_pipeline(SELECTOR, Spy()),
    "union": make_pipeline(FeatureUnion([("a", SELECTOR), ("b", unscaled())]), Spy()),
    "columns": make_pipeline(
        ColumnTransformer([("a", SELECTOR, [0, 1])], remainder="passthrough"), Spy()
    ),
    "voting": ensemble.VotingRegressor([("a", search()), ("b", "drop"), ("c", Ridge())]),
    "beside AdaBoost": ensemble.VotingRegressor(
        [("a", search()), ("b", ensemble.AdaBoostRegressor(n_estimators=2))]
    ),
    "search of a stack": search(ensemble.StackingRegressor([("a", Spy())]), {"a__level": [0]}),
    "stacking": ensemble.StackingRegressor([("a", search())], cv=SpyingFolds(2)),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", NESTS)
def test_months_and_weights_reach_every_part(name, routing):
    SEEN.clear()
    with sklearn.config_context(enable_metadata_routing=routing):
        regressor = fitted(NESTS[name], weights="month")
        assert np.isfinite(regressor.predict(X)).all()
    assert {("fit", True), ("split", True)} <= SEEN
    assert all(is_right for _, is_right in SEEN), SEEN


@pytest.mark.parametrize("name", NESTS)
def test_months_reach_every_splitter_without_weights(name):
    SEEN.clear()
    fitted(NESTS[name])
    assert SEEN - {("score", False)} == {("fit", False), ("split", True)}


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
def test_a_search_of_a_pipeline_equals_scikit_learns_own_routing(scoring):
    grid = {"ridge__alpha": [1.0, 1e3]}
    steps = make_pipeline(StandardScaler(), Ridge())
    ours = fitted(GridSearchCV(steps, grid, cv=GroupKFold(3), scoring=scoring), weights="month")
    with sklearn.config_context(enable_metadata_routing=True):
        steps[0].set_fit_request(sample_weight=False)
        steps[1].set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        scorer = sklearn.metrics.get_scorer(scoring or "r2").set_score_request(sample_weight=True)
        theirs = GridSearchCV(steps, grid, cv=GroupKFold(3), scoring=scorer)
        theirs.fit(X, Y, sample_weight=WEIGHTS, groups=MONTHS)
    scores = [own.cv_results_["mean_test_score"] for own in (ours, theirs)]
    np.testing.assert_allclose(*scores)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X))
    assert type(ours.best_estimator_[-1]) is Ridge


def test_a_stated_request_overrides_the_default():
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=True)
        steps = make_pipeline(scaler, Ridge().set_fit_request(sample_weight=False))
    scaler, ridge = fitted(steps, weights="month")
    np.testing.assert_allclose(scaler.mean_, np.average(X, axis=0, weights=WEIGHTS))
    np.testing.assert_allclose(ridge.coef_, Ridge().fit(scaler.transform(X), Y).coef_)


@pytest.mark.parametrize("kind", [RidgeCV, LassoCV])
def test_a_regressor_with_its_own_folds_in_an_ensemble(kind):
    voting = ensemble.VotingRegressor([("own", kind(cv=GroupKFold(3)))])
    folds = list(GroupKFold(3).split(X, groups=MONTHS))
    expected = kind(cv=folds).fit(X, Y, sample_weight=WEIGHTS)
    found = fitted(voting, weights="month").named_estimators_["own"]
    assert type(found) is kind
    np.testing.assert_allclose(found.coef_, expected.coef_)


def test_bagging_hands_on_the_months_of_the_rows_that_it_draws():
    for inner in (search(), search(KNeighborsRegressor(), {"n_neighbors": [3]})):
        SEEN.clear()
        one, other = fitted(ensemble.BaggingRegressor(inner, n_estimators=2)).estimators_samples_
        assert set(one) != set(other)
        assert {is_right for where, is_right in SEEN if where == "split"} == {True}


def test_what_cannot_take_months_or_weights_says_so():
    with pytest.raises(twopass.FitError, match="AdaBoostRegressor hands no months"):
        fitted(ensemble.AdaBoostRegressor(search()))
    mixed = ensemble.VotingRegressor([("a", Ridge()), ("b", KNeighborsRegressor())])
    with pytest.warns(UserWarning, match="KNeighborsRegressor takes no weights"):
        fitted(mixed, weights="month")
    with pytest.warns(UserWarning, match="The score <lambda> takes no weights"):
        fitted(search(scoring=make_scorer(lambda y, forecast: 0.0)), weights="month")


def stopped(regressor, **options):
    return fitted(regressor, weights="month", early_stopping_months=4, **options)


@pytest.mark.parametrize("package", ["lightgbm", "xgboost", "sklearn"])
def test_boosting_stops_where_its_loss_on_the_last_months_says(package):
    library = pytest.importorskip(package)
    held = X[HELD], Y[HELD]
    if package == "lightgbm":
        trees = library.LGBMRegressor(early_stopping_rounds=3, verbose=-1, n_jobs=1)
        keywords = {"eval_set": [held], "eval_sample_weight": [WEIGHTS[HELD]]}
    elif package == "xgboost":
        trees = library.XGBRegressor(early_stopping_rounds=3, max_depth=2, n_jobs=1)
        keywords = {"eval_set": [held], "sample_weight_eval_set": [WEIGHTS[HELD]], "verbose": False}
    else:
        pytest.importorskip("sklearn", "1.7")
        trees = ensemble.HistGradientBoostingRegressor(early_stopping=True, n_iter_no_change=3)
        keywords = {"X_val": X[HELD], "y_val": Y[HELD], "sample_weight_val": WEIGHTS[HELD]}
    with warnings.catch_warnings(action="ignore"):  # LightGBM is renaming its arguments
        expected = clone(trees).fit(X[TRAIN], Y[TRAIN], sample_weight=WEIGHTS[TRAIN], **keywords)
    for nest in (trees, GridSearchCV(make_pipeline(unscaled(), trees), {}, cv=GroupKFold(2))):
        np.testing.assert_allclose(stopped(nest).predict(X), expected.predict(X), rtol=1e-6)


def test_gradient_boosting_stops_when_the_last_months_gain_no_more():
    trees = ensemble.GradientBoostingRegressor(n_estimators=60, random_state=0)
    whole = clone(trees).fit(X[TRAIN], Y[TRAIN], sample_weight=WEIGHTS[TRAIN])
    stages = list(whole.staged_predict(X[HELD]))
    losses = [np.average((Y[HELD] - own) ** 2, weights=WEIGHTS[HELD]) for own in stages]
    last = next(k for k in range(3, 60) if losses[k] >= max(losses[k - 3 : k]))
    found = stopped(trees.set_params(n_iter_no_change=3, tol=0))
    np.testing.assert_allclose(found.predict(X[HELD]), stages[last])


@pytest.mark.parametrize(
    "network", [MLPRegressor(hidden_layer_sizes=[4], learning_rate_init=0.05), SGDRegressor()]
)
def test_training_by_epochs_keeps_the_best_on_the_last_months(network):
    by_hand = clone(network).set_params(random_state=np.random.RandomState(0))
    epochs = [by_hand.partial_fit(X[TRAIN], Y[TRAIN]).predict(X[HELD]) for _ in range(60)]
    losses = [np.mean((Y[HELD] - own) ** 2) for own in epochs]
    best = next(k for k in range(57) if losses[k] == min(losses[: k + 4]))
    network = clone(network).set_params(early_stopping=True, n_iter_no_change=3, tol=0)
    found = fitted(network, early_stopping_months=4)
    np.testing.assert_allclose(found.predict(X[HELD]), epochs[best])
    with pytest.warns(ConvergenceWarning, match="reached max_iter"):
        fitted(network, parameters={"max_iter": 2})


@pytest.mark.parametrize(("fraction", "n_months"), [(0.1, 2), (0.25, 4)])
def test_by_default_whole_months_cover_the_validation_fraction(fraction, n_months):
    assert SIZES[1 - n_months :].sum() < fraction * SIZES.sum() <= SIZES[-n_months:].sum()
    descent = SGDRegressor(early_stopping=True, validation_fraction=fraction)
    expected = fitted(descent, early_stopping_months=n_months).coef_
    np.testing.assert_array_equal(fitted(descent).coef_, expected)


def test_early_stopping_that_cannot_be_done_says_so():
    with pytest.raises(twopass.FitError, match="24 of the regressor's 24 months"):
        fitted(SGDRegressor(early_stopping=True), early_stopping_months=24)
    with pytest.warns(UserWarning, match="not set to stop early"):
        fitted(Ridge(), early_stopping_months=12)


def test_histogram_boosting_holds_out_the_last_months_by_default_above_10_000_rows():
    pytest.importorskip("sklearn", "1.7")
    panel = twopass.simulate_panel(n_assets=101, n_months=101, balanced=True)[0].copy(deep=True)
    panel["returns"][-1] = panel["factors"][-1] = np.nan
    x, y = panel["characteristics"].values, panel["returns"].values
    trees = ensemble.HistGradientBoostingRegressor(max_iter=5)
    found = twopass.forecast(panel, ScikitLearn(regressor=trees))["forecast"]
    trees.set_params(early_stopping=True)
    trees.fit(
        np.vstack(x[:90]), y[:90].ravel(), X_val=np.vstack(x[90:100]), y_val=y[90:100].ravel()
    )
    np.testing.assert_allclose(found, trees.predict(x[-1]))
