"""Early stopping on the last whole months of the rows that a regressor is fitted on.

Left alone, scikit-learn holds out random rows. Their months are in the training rows too, so a
regressor that learns each month's noise seems to improve, and stops too late.
"""

import copy
import inspect
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_squared_error
from sklearn.utils import _safe_indexing, check_random_state  # the first is public too

from twopass import FitError
from twopass_strategies import regressors

_LIGHTGBM_SWITCHES = (
    "early_stopping", "early_stopping_round", "early_stopping_rounds", "n_iter_no_change",
)  # fmt: skip
_AUTO_ROWS = 10_000  # with more rows than this, scikit-learn takes "auto" for true
_DEFAULT_SHARE = 0.1


class Sample(NamedTuple):
    """Rows to fit or to score, each with its month's position in the window, and any weight."""

    x: Any
    y: Any
    months: np.ndarray
    weights: np.ndarray | None

    @property
    def weight_keywords(self) -> dict[str, np.ndarray]:
        return {} if self.weights is None else {"sample_weight": self.weights}

    def take(self, rows: slice | np.ndarray) -> "Sample":
        x, y, months, weights = (None if own is None else _safe_indexing(own, rows) for own in self)
        return Sample(x, y, np.asarray(months), weights)


def is_asked_for(regressor: Any) -> bool:
    """Whether any part of a nest may stop early, by its own parameters or by a grid's."""
    for part in regressors.parts_of(regressor):
        searched = {key.rpartition("__")[2] for grid in regressors.grids_of(part) for key in grid}
        if stops_early(part) or searched.intersection(_LIGHTGBM_SWITCHES):  # they cover the others'
            return True
    return False


def stops_early(estimator: Any, n_rows: float = math.inf) -> bool:
    """Whether the estimator itself stops early on held-out rows, when it is fitted on so many."""
    if not hasattr(estimator, "get_params"):
        return False
    given = estimator.get_params(deep=False)
    if _comes_from(estimator, "lightgbm"):
        is_on = any((given.get(name) or 0) > 0 for name in _LIGHTGBM_SWITCHES)
        return is_on and _has_plain_fit(estimator)
    if _comes_from(estimator, "xgboost"):
        callbacks = [type(callback).__name__ for callback in given.get("callbacks") or ()]
        is_on = bool(given.get("early_stopping_rounds")) or "EarlyStopping" in callbacks
        return is_on and _has_plain_fit(estimator)
    if given.get("validation_fraction") is None or given.get("solver") == "lbfgs":
        return False  # it holds nothing out
    if given.get("early_stopping") == "auto":
        return n_rows > _AUTO_ROWS
    return bool(given.get("early_stopping", given.get("n_iter_no_change")))


def fit(estimator: Any, sample: Sample, n_held_months: int | None) -> Any:
    """Return the estimator fitted on the earlier months, and stopped by its loss on the last."""
    arguments = inspect.signature(estimator.fit).parameters
    is_ours_to_drive = estimator.fit.__module__.startswith("sklearn.")
    if _comes_from(estimator, "lightgbm"):
        fit_on = _fit_lightgbm
    elif _comes_from(estimator, "xgboost"):
        fit_on = _fit_xgboost
    elif is_ours_to_drive and "X_val" in arguments:
        fit_on = _fit_histogram_boosting
    elif is_ours_to_drive and isinstance(estimator, GradientBoostingRegressor):
        fit_on = _fit_by_stages
    elif is_ours_to_drive and hasattr(estimator, "partial_fit"):
        fit_on = _fit_by_epochs
    else:
        warnings.warn(
            f"{type(estimator).__name__} cannot be handed the last months to stop early on, so it "
            "holds out rows of its own choice. If those are random, it may stop too late.",
            stacklevel=1,
        )
        return estimator.fit(sample.x, sample.y, **sample.weight_keywords)
    is_held = sample.months >= _first_held_month(estimator, sample.months, n_held_months)
    n_train = np.count_nonzero(~is_held)
    if is_held[n_train:].all():  # slices copy nothing
        return fit_on(estimator, sample.take(slice(n_train)), sample.take(slice(n_train, None)))
    return fit_on(estimator, sample.take(~is_held), sample.take(is_held))


def _first_held_month(estimator: Any, months: np.ndarray, n_held_months: int | None) -> int:
    distinct, counts = np.unique(months, return_counts=True)
    if n_held_months is None:
        size = getattr(estimator, "validation_fraction", _DEFAULT_SHARE)
        n_held_rows = size if size >= 1 else round(size * len(months))
        n_held_months = 1 + int(np.searchsorted(np.cumsum(counts[::-1]), n_held_rows))
    if n_held_months >= len(distinct):
        raise FitError(
            f"Early stopping would hold out {n_held_months} of the regressor's {len(distinct)} "
            "months, which leaves none to train on. Lower early_stopping_months, or train on a "
            "longer window."
        )
    return int(distinct[-n_held_months])


def _fit_lightgbm(estimator: Any, train: Sample, held: Sample) -> Any:
    keywords: dict[str, Any] = {"eval_set": [(held.x, held.y)]}
    if "eval_X" in inspect.signature(estimator.fit).parameters:  # it deprecates eval_set
        keywords = {"eval_X": held.x, "eval_y": held.y}
    if held.weights is not None:
        keywords["eval_sample_weight"] = [held.weights]
    return estimator.fit(train.x, train.y, **train.weight_keywords, **keywords)


def _fit_xgboost(estimator: Any, train: Sample, held: Sample) -> Any:
    keywords: dict[str, Any] = {"eval_set": [(held.x, held.y)], "verbose": False}
    if held.weights is not None:
        keywords["sample_weight_eval_set"] = [held.weights]
    return estimator.fit(train.x, train.y, **train.weight_keywords, **keywords)


def _fit_histogram_boosting(estimator: Any, train: Sample, held: Sample) -> Any:
    estimator.set_params(early_stopping=True)  # "auto" would count only the rows that are left
    keywords = {"X_val": held.x, "y_val": held.y, "sample_weight_val": held.weights}
    return estimator.fit(train.x, train.y, **train.weight_keywords, **keywords)


def _fit_by_stages(estimator: Any, train: Sample, held: Sample) -> Any:
    """Stop once a tree's squared error beats none of the last few by `tol`."""
    patience = estimator.n_iter_no_change
    forecasts = estimator.staged_predict(held.x)  # a generator, which follows the growing fit
    losses: list[float] = []

    def has_stalled(*_: Any) -> bool:
        loss = mean_squared_error(held.y, next(forecasts), sample_weight=held.weights)
        stalled = len(losses) >= patience and loss + estimator.tol >= max(losses[-patience:])
        losses.append(loss)
        return bool(stalled)

    estimator.set_params(n_iter_no_change=None)
    return estimator.fit(train.x, train.y, monitor=has_stalled, **train.weight_keywords)


def _fit_by_epochs(estimator: Any, train: Sample, held: Sample) -> Any:
    """Return the best epoch, once several in a row have not raised the best R² by `tol`."""
    # With a number for a seed, every epoch would shuffle the rows in the same way.
    generator = check_random_state(estimator.random_state)
    estimator.set_params(early_stopping=False, random_state=generator)
    tolerance = -math.inf if estimator.tol is None else estimator.tol
    best = estimator
    best_score = -math.inf
    n_idle = 0
    for _ in range(estimator.max_iter):
        estimator.partial_fit(train.x, train.y, **train.weight_keywords)
        score = estimator.score(held.x, held.y, **held.weight_keywords)
        n_idle = n_idle + 1 if score < best_score + tolerance else 0
        if score > best_score:
            best = copy.deepcopy(estimator)
            best_score = score
        if n_idle >= estimator.n_iter_no_change:
            return best
    if estimator.tol is not None:
        message = f"{type(estimator).__name__} reached max_iter before it could stop early."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    return best


def _comes_from(estimator: Any, package: str) -> bool:
    return any(base.__module__.partition(".")[0] == package for base in type(estimator).__mro__)


def _has_plain_fit(estimator: Any) -> bool:
    """False for a subclass whose `fit` takes no validation set, and so must make its own."""
    return "eval_set" in inspect.signature(estimator.fit).parameters
