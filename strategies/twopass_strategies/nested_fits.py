"""Taking each row's month and weight to every estimator in a nest of scikit-learn's.

A search or an ensemble fits its parts on subsets of the rows, and only scikit-learn's metadata
routing cuts the months and weights to match. But routing asks each part to state what it wants, and
some estimators do not hand groups to their splitter. So it serves only as transport. During the fit
each part stands behind a `_Receiver`, which asks for both and then does what that part needs.
Routing is switched on and off here, so the user's own setting changes no result.
"""

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.ensemble import BaggingRegressor, StackingRegressor
from sklearn.linear_model import RANSACRegressor, RidgeCV
from sklearn.metrics import get_scorer
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter, get_routing_for_object
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import has_fit_parameter

from twopass import FitError
from twopass_strategies import early_stopping, regressors
from twopass_strategies.early_stopping import Sample

_SINGLE_PARTS = ("estimator", "regressor", "final_estimator", "remainder")
# These use the weights themselves, so they are left alone unless a part needs the months.
_RESAMPLERS = (BaggingRegressor, RANSACRegressor)


def fit_nest(regressor: Any, sample: Sample, n_held_months: int | None) -> Any:
    """Return the regressor, fitted. `n_held_months` is for early stopping."""
    if n_held_months is not None and not early_stopping.is_asked_for(regressor):
        message = "early_stopping_months has no effect: the regressor is not set to stop early."
        warnings.warn(message, stacklevel=1)
    if sample.weights is None and not _needs_months(regressor):
        with config_context(enable_metadata_routing=False):
            return regressor.fit(sample.x, sample.y)
    receiver = _Receiver(regressor, n_held_months)
    return _without_receivers(receiver.fit(sample.x, sample.y, sample.weights, sample.months))


class _Receiver(BaseEstimator):
    """A stand-in for one estimator of a nest, which receives the months and weights of its rows.

    It has the estimator's parameters and attributes, so that a grid's names hold as they are. Its
    parts get their own receivers only as it is fitted, which is after a grid has set them.
    """

    def __init__(self, wrapped: Any, n_held_months: int | None, asks_weights: bool = True) -> None:
        self.wrapped = wrapped
        self.n_held_months = n_held_months
        self.asks_weights = asks_weights

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("wrapped", "fitted_"):
            raise AttributeError(name)
        return getattr(self._current, name)

    def __getitem__(self, index: Any) -> Any:
        return self._current[index]

    def __repr__(self) -> str:
        return repr(self.wrapped)

    def __sklearn_clone__(self) -> "_Receiver":
        return _Receiver(clone(self.wrapped), self.n_held_months, self.asks_weights)

    def __sklearn_tags__(self) -> Any:
        if hasattr(self.wrapped, "__sklearn_tags__"):
            return get_tags(self.wrapped)
        return super().__sklearn_tags__()

    def __sklearn_is_fitted__(self) -> bool:
        return "fitted_" in vars(self)

    @property
    def _current(self) -> Any:
        return vars(self).get("fitted_", self.wrapped)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return self.wrapped.get_params(deep=deep)

    def set_params(self, **parameters: Any) -> Self:
        self.wrapped.set_params(**parameters)
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self.wrapped).__name__)
        request.fit.add_request(param="months", alias=True)
        request.fit.add_request(param="sample_weight", alias=self.asks_weights)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, months: Any = None) -> Self:
        sample = Sample(X, y, months, sample_weight)
        estimator = self._with_folds(sample)
        if early_stopping.stops_early(estimator, len(months)):
            sample = sample if _wants_weights(estimator) else sample._replace(weights=None)
            with config_context(enable_metadata_routing=False):
                estimator = early_stopping.fit(estimator, sample, self.n_held_months)
        else:
            self._call(estimator, estimator.fit, sample)
        self.fitted_ = estimator
        return self

    @available_if(lambda self: hasattr(self.wrapped, "fit_transform"))
    def fit_transform(
        self, x: Any, y: Any = None, sample_weight: Any = None, months: Any = None
    ) -> Any:
        sample = Sample(x, y, months, sample_weight)
        self.fitted_ = self._with_folds(sample)
        return self._call(self.fitted_, self.fitted_.fit_transform, sample)

    @available_if(lambda self: hasattr(self.wrapped, "score"))
    def score(self, x: Any, y: Any, sample_weight: Any = None) -> Any:
        with config_context(enable_metadata_routing=_hands_on(self.wrapped)):
            return _scored(self.fitted_.score, x, y, weights=sample_weight)

    def _with_folds(self, sample: Sample) -> Any:
        """A copy of the estimator, whose splitter by groups has become its folds of these rows."""
        estimator = clone(self.wrapped)
        splitter: Any = getattr(estimator, "cv", None)
        if _takes_groups(splitter):
            estimator.cv = list(splitter.split(sample.x, sample.y, groups=sample.months))
        return estimator

    def _call(self, estimator: Any, fit: Callable[..., Any], sample: Sample) -> Any:
        """Call the estimator's `fit` or `fit_transform`, with what it can use or hand on."""
        is_weighted = sample.weights is not None
        if _hands_on(estimator):
            if is_weighted and not isinstance(estimator, _RESAMPLERS):
                for part in filter(_refuses_weights, _estimators_inside(estimator)):
                    message = f"{type(part).__name__} takes no weights, and is fitted without them."
                    warnings.warn(message, stacklevel=1)
            _put_parts_behind_receivers(estimator, self.n_held_months)
            if is_weighted and hasattr(estimator, "scoring"):
                estimator.scoring = _weighted(estimator.scoring)
            with config_context(enable_metadata_routing=True):
                return fit(sample.x, sample.y, months=sample.months, **sample.weight_keywords)

        _check_parts_need_no_months(estimator, len(sample.months))
        keywords = {}
        if is_weighted and _wants_weights(estimator):
            keywords[regressors.weight_keyword(estimator)] = sample.weights
        with config_context(enable_metadata_routing=False):
            return fit(sample.x, sample.y, **keywords)


def _put_parts_behind_receivers(estimator: Any, n_held_months: int | None) -> None:
    def received(part: Any) -> Any:
        if not hasattr(part, "fit"):  # such as "passthrough"
            return part
        # Bagging draws rows for a part that asks for no weights, and else weights them by counts.
        is_drawn = isinstance(estimator, BaggingRegressor) and not has_fit_parameter(
            part, "sample_weight"
        )
        return _Receiver(part, n_held_months, asks_weights=not is_drawn)

    if isinstance(estimator, StackingRegressor) and estimator.final_estimator is None:
        estimator.final_estimator = RidgeCV()  # its default, which would refuse the months
    for key, value in estimator.get_params(deep=False).items():
        if key in _SINGLE_PARTS:
            setattr(estimator, key, received(value))
        elif key in regressors.NAMED_LISTS and _is_named_list(value):
            setattr(estimator, key, [(name, received(part), *rest) for name, part, *rest in value])


def _without_receivers(value: Any) -> Any:
    """The value with each receiver replaced by its estimator, as if there had been none."""
    if type(value) in (list, tuple):
        return type(value)(map(_without_receivers, value))
    if not isinstance(value, _Receiver):
        return value
    estimator = value._current
    if _hands_on(value.wrapped):
        for name, held in vars(estimator).items():
            if name == "named_estimators_":
                held.update({key: _without_receivers(part) for key, part in held.items()})
            else:
                vars(estimator)[name] = _without_receivers(held)
    return estimator


class _WeightedScorer:
    """A search's scorer that asks for the weights. With None, it uses the estimator's `score`."""

    def __init__(self, scorer: Callable[..., Any] | None) -> None:
        self.scorer = scorer

    def __call__(self, estimator: Any, x: Any, y: Any, sample_weight: Any = None) -> Any:
        if self.scorer is None:
            return _scored(estimator.score, x, y, weights=sample_weight)
        return _scored(self.scorer, estimator, x, y, weights=sample_weight)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request


def _weighted(scoring: Any) -> Any:
    """A search's `scoring`, with each of its scorers asking for the weights."""
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, Mapping):
        return {name: _weighted(scorer) for name, scorer in scoring.items()}
    if _stated_request(scoring, "score") is False:
        return scoring
    return _WeightedScorer(get_scorer(scoring))


def _scored(score: Callable[..., Any], *arguments: Any, weights: np.ndarray | None) -> Any:
    """Call a scorer or a method `score`, with the weights if it takes any."""
    if weights is None:
        return score(*arguments)
    metric = getattr(score, "_score_func", score)  # the function behind one of `make_scorer`
    known = inspect.signature(metric).parameters
    if "sample_weight" in known or any(p.kind is p.VAR_KEYWORD for p in known.values()):
        return score(*arguments, sample_weight=weights)
    name = getattr(metric, "__name__", type(metric).__name__)
    warnings.warn(f"The score {name} takes no weights, so every row counts alike.", stacklevel=1)
    return score(*arguments)


def _hands_on(estimator: Any) -> bool:
    """Whether the estimator has parts, and is to hand months and weights on to them."""
    parts = _estimators_inside(estimator)
    # An imputer fits its regressor on some of the rows, and would hand it the months of all.
    if not parts or type(estimator).__module__.startswith("sklearn.impute"):
        return False
    if isinstance(estimator, _RESAMPLERS):
        return _needs_months(parts)
    # Asked as it is, it would ask its parts too, and some of those raise.
    probe = copy.copy(estimator)
    _put_parts_behind_receivers(probe, None)
    try:
        return isinstance(get_routing_for_object(probe), MetadataRouter)
    except NotImplementedError:  # as for AdaBoost
        return False


def _estimators_inside(estimator: Any) -> list[Any]:
    """The estimators that this one fits on its rows."""
    given = estimator.get_params(deep=False)
    parts = [given.get(key) for key in _SINGLE_PARTS]
    for key in regressors.NAMED_LISTS:
        if _is_named_list(given.get(key)):
            parts += [named[1] for named in given[key]]
    return [part for part in parts if hasattr(part, "fit")]


def _is_named_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(own, list | tuple) for own in value)


def _check_parts_need_no_months(estimator: Any, n_rows: int) -> None:
    """Say what is lost inside an estimator that hands nothing on."""
    name = type(estimator).__name__
    is_users = not type(estimator).__module__.startswith("sklearn.")  # it may have its own groups
    for part in regressors.parts_of(_estimators_inside(estimator)):
        if _needs_groups(part) and not is_users:
            raise FitError(
                f"{name} hands no months to the estimators inside it, and {type(part).__name__} "
                f"needs them. Put the search around {name}, or use another splitter."
            )
        if early_stopping.stops_early(part, n_rows):
            warnings.warn(
                f"{name} hands no months to the estimators inside it, so {type(part).__name__} "
                "cannot stop early on the last months.",
                stacklevel=1,
            )


def _needs_months(nest: Any) -> bool:
    return any(map(_takes_groups, regressors.parts_of(nest))) or early_stopping.is_asked_for(nest)


def _needs_groups(splitter: Any) -> bool:
    """Whether this is a splitter that says, by its name or its request, that it needs groups."""
    if not hasattr(splitter, "get_n_splits"):
        return False
    is_requested = get_routing_for_object(splitter).consumes("split", ["groups"])
    return bool(is_requested) or "Group" in type(splitter).__name__


def _takes_groups(splitter: Any) -> bool:
    """Whether this is a splitter that needs groups, or a user's own that has room for them."""
    if not hasattr(splitter, "get_n_splits"):
        return False
    # Of scikit-learn's methods, only those of its base classes hand groups on to a subclass.
    split = splitter.split
    is_users = not split.__module__.startswith("sklearn.") or split.__qualname__.startswith("Base")
    return _needs_groups(splitter) or (is_users and "groups" in inspect.signature(split).parameters)


def _takes_weights(estimator: Any) -> bool:
    try:
        regressors.weight_keyword(estimator)
    except ValueError:
        return False
    return True


def _refuses_weights(estimator: Any) -> bool:
    """Whether this is a regressor that cannot be weighted."""
    return hasattr(estimator, "predict") and not _takes_weights(estimator)


def _wants_weights(estimator: Any) -> bool:
    """A regressor is weighted and a transformer is not, unless its request says otherwise."""
    stated = _stated_request(estimator, "fit")
    is_regressor = hasattr(estimator, "predict") and not hasattr(estimator, "fit_predict")
    return (is_regressor if stated is None else bool(stated)) and _takes_weights(estimator)


def _stated_request(consumer: Any, method: str) -> bool | str | None:
    """What the user has stated of weights, with `set_fit_request` or `set_score_request`."""
    request = getattr(consumer, "_metadata_request", None)  # the public way can recurse for ever
    if not isinstance(request, MetadataRequest):
        return None
    return getattr(request, method).requests.get("sample_weight")
