"""An adapter for any scikit-learn regressor. It needs the extra `twopass[sklearn]`."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from twopass import (
    Arrays,
    Block,
    FitError,
    FitSize,
    FitTable,
    FitView,
    Month,
    PooledStrategy,
    SettingsError,
    Variables,
)
from twopass_strategies import regressors

Trained = tuple[Any, np.ndarray, np.ndarray]  # the regressor; the instruments' mean and spread


class ScikitLearn(PooledStrategy):
    """A scikit-learn regressor, fitted on all observed months of all assets.

    LightGBM's and XGBoost's regressors serve too. Rows come in the order of time. However deeply
    they are nested, a splitter that needs groups gets the months, a search scores with the weights,
    and a regressor that stops early holds out the last months.

    Attributes:
        regressor: An unfitted regressor; its class's import path; a table with that path under
            `use` and its arguments, which may be such tables; or a list of a pipeline's steps.
        parameters: Passed to the regressor's `set_params`.
        features: "characteristics"; "all" adds the instruments, standardised in the training
            window; "interactions" adds their products with the characteristics too.
        categories: Add a column of zeros and ones for each of the panel's categories that occurs
            in the training window. These come last.
        target: "return", or "demeaned": the return less its month's mean over the assets. The
            historical mean is then added to the forecasts.
        weights: "equal" for every row, or "month" to give every month the same total weight.
        early_stopping_months: How many months a regressor that stops early holds out. By default,
            enough to cover its `validation_fraction` of the rows, or else a tenth of them.
        importance: Measure each characteristic's importance on the last so many months of each
            training window, with a second fit that has not seen them. With 0, it is not measured.
        seed: For every `random_state` that is not set, however deeply nested.

    Examples:
        >>> steps = ["sklearn.preprocessing.StandardScaler", "sklearn.linear_model.Ridge"]
        >>> ScikitLearn(regressor=steps, parameters={"ridge__alpha": 10.0}).target
        'return'
    """

    name: ClassVar[str] = "sklearn"
    regressor: Any = Field(default="sklearn.linear_model.Ridge", validate_default=True)
    parameters: Mapping[str, Any] = Field(default_factory=dict)
    features: Literal["characteristics", "all", "interactions"] = "characteristics"
    categories: bool = False
    target: Literal["return", "demeaned"] = "return"
    weights: Literal["equal", "month"] = "equal"
    early_stopping_months: int | None = Field(default=None, ge=1)
    importance: int = Field(default=0, ge=0)
    seed: int = 0

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "importance": ("characteristic",),
        "importance_se": ("characteristic",),
        "importance_total": ("characteristic",),
    }

    @model_validator(mode="before")
    @classmethod
    def _with_required_arguments(cls, options: Any) -> Any:
        """A class such as `Pipeline` cannot be built first and given its parameters later."""
        path = options.get("regressor") if isinstance(options, Mapping) else None
        if not isinstance(path, str) or not isinstance(given := options.get("parameters"), Mapping):
            return options
        arguments = inspect.signature(regressors.imported(path)).parameters
        needed = {k for k in given if k in arguments and arguments[k].default is arguments[k].empty}
        return options | {
            "regressor": {"use": path} | {key: given[key] for key in sorted(needed)},
            "parameters": {key: value for key, value in given.items() if key not in needed},
        }

    @field_validator("regressor")
    @classmethod
    def _imported(cls, regressor: Any) -> Any:
        """The object, not its name, so that stored fits are keyed on its code."""
        return regressors.regressor_from(regressor)

    @field_validator("parameters")
    @classmethod
    def _built(cls, parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        return {key: regressors.built(value) for key, value in parameters.items()}

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        try:
            regressors.check(regressor := self._new_regressor())
            if self.weights != "equal":
                regressors.weight_keyword(regressor)
        except (TypeError, AttributeError) as error:
            raise ValueError(str(error)) from None
        return self

    def check_against_model(self, model: Variables) -> None:
        if self.importance and not model.characteristics:
            raise SettingsError("importance is that of characteristics, and the model has none.")

    def fit(self, block: Block) -> Trained | Mapping[str, Any]:
        if self.categories and block.rows.category is None:
            raise FitError("categories is set, but the panel has none. A recipe names them.")
        regressors.hear_xgboost()
        found = self._importance(block) if self.importance else None
        trained = self._train(block, len(block.time))
        return trained if found is None else {"trained": trained, **found}

    def forecast(self, month: Month, fitted: Any) -> np.ndarray:
        trained = fitted["trained"] if self.importance else fitted
        return self._predict(trained, month.characteristics, month.instruments, month.category)

    def working_memory(self, size: FitSize) -> int:
        """The features, and a little more: a regressor's own needs are not known."""
        n_characteristics = len(size.model.characteristics)
        n_instruments = len(size.model.instruments)
        n_features = n_characteristics
        if self.features != "characteristics":
            n_features += n_instruments
        if self.features == "interactions":
            n_features += n_characteristics * n_instruments
        return 8 * size.n_rows * (n_features + 8)

    def offered_tables(self) -> Sequence[FitTable]:
        return (_IMPORTANCE,) if self.importance else ()

    def _train(self, block: Block, stop: int) -> Trained:
        """On the months before `stop`."""
        from twopass_strategies.early_stopping import Sample
        from twopass_strategies.nested_fits import fit_nest

        mean = block.instruments[:stop].mean(axis=0)
        spread = block.instruments[:stop].std(axis=0)
        spread = np.where(spread > 1e-10 * np.abs(mean), spread, np.inf)
        months, x, y, category = _rows(block, slice(0, stop))
        if self.features != "characteristics":
            x = self._features(x, ((block.instruments - mean) / spread)[months])
        if self.categories:
            # The panel's list of labels would tell of categories that appear only later.
            seen = np.unique(category[category >= 0])
            x = _with_dummies(x, category, seen)
        _, month_of, counts = np.unique(months, return_inverse=True, return_counts=True)
        # The weights' mean is 1, so that a penalty keeps its meaning.
        weights = counts.mean() / counts[month_of] if self.weights == "month" else None
        levels = np.bincount(month_of, y) / counts
        if self.target == "demeaned":
            y = y - levels[month_of]
        sample = Sample(x, y, months, weights)
        regressor = fit_nest(self._new_regressor(), sample, self.early_stopping_months)
        if self.target == "demeaned":
            regressor = _AboveLevel(regressor, levels.mean())
        if self.categories:
            regressor = _WithCategories(regressor, seen)
        return regressor, mean, spread

    def _predict(
        self,
        trained: Trained,
        characteristics: np.ndarray,
        instruments: np.ndarray,
        category: np.ndarray | None = None,
    ) -> np.ndarray:
        regressor, mean, spread = trained
        scaled = np.broadcast_to((instruments - mean) / spread, (len(characteristics), len(mean)))
        features = self._features(characteristics, scaled)
        if self.categories:
            return np.ravel(regressor.predict(features, category))
        return np.ravel(regressor.predict(features))

    def _importance(self, block: Block) -> Arrays:
        """How much R² falls in the held-out months, when a characteristic is set to its mean."""
        stop = len(block.time) - self.importance
        if stop < 1 or not 0 < block.rows.starts[stop] < len(block.rows):
            raise FitError(
                f"importance holds out {self.importance} of the window's {len(block.time)} months, "
                "which leaves no returns to train on, or none to score."
            )
        trained = self._train(block, stop)
        months, x, y, category = _rows(block, slice(stop, len(block.time)))
        _, month_of, counts = np.unique(months, return_inverse=True, return_counts=True)

        def squares(errors: np.ndarray) -> np.ndarray:
            """(2, month): their sums, about the month's mean and about zero."""
            total = np.bincount(month_of, errors**2)
            return np.array([total - np.bincount(month_of, errors) ** 2 / counts, total])

        def losses(characteristics: np.ndarray) -> np.ndarray:
            instruments = block.instruments[months]
            return squares(y - self._predict(trained, characteristics, instruments, category))

        whole, rises = losses(x), []
        for column in range(x.shape[1]):
            without = x.copy()
            without[:, column] = (np.bincount(month_of, x[:, column]) / counts)[month_of]
            rises.append(losses(without) - whole)
        scale = squares(y).sum(axis=1, keepdims=True)
        across, total = (np.array(rises) / np.where(scale > 0, scale, np.nan)).transpose(1, 0, 2)
        n_months = len(counts)
        return {
            "importance": across.sum(axis=1),
            "importance_se": across.std(axis=1) * n_months / np.sqrt(n_months - 1 or np.nan),
            "importance_total": total.sum(axis=1),
            "importance_months": np.asarray(n_months),
        }

    def _features(self, characteristics: np.ndarray, instruments: np.ndarray) -> np.ndarray:
        columns = [characteristics]
        if self.features != "characteristics":
            columns.append(instruments)
        if self.features == "interactions":
            columns += [characteristics * instrument[:, None] for instrument in instruments.T]
        return np.hstack(columns)

    def _new_regressor(self) -> Any:
        return regressors.prepared(self.regressor, self.parameters, self.seed)


@dataclass(frozen=True)
class _AboveLevel:
    """A regressor of demeaned returns, with the historical mean added back."""

    regressor: Any
    level: float

    def predict(self, features: np.ndarray) -> np.ndarray:
        return np.asarray(self.regressor.predict(features), dtype=float) + self.level


@dataclass(frozen=True)
class _WithCategories:
    """A regressor whose last features mark the categories that it has `seen`."""

    regressor: Any
    seen: np.ndarray

    def predict(self, features: np.ndarray, category: np.ndarray) -> np.ndarray:
        return np.asarray(self.regressor.predict(_with_dummies(features, category, self.seen)))


def _with_dummies(features: np.ndarray, category: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.hstack([features, category[:, None] == seen])


def _rows(block: Block, months: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Copies of these months' rows, as their months, characteristics, returns and categories.

    They come by month, and then in the order of the labels: forests and the like depend on it.
    """
    rows = block.rows
    part = slice(rows.starts[months.start], rows.starts[months.stop])
    place_of_label = np.argsort(np.argsort(block.assets))
    order = part.start + np.lexsort((place_of_label[rows.asset[part]], rows.month[part]))
    category = np.broadcast_to(-1, len(order)) if rows.category is None else rows.category[order]
    return rows.month[order], rows.characteristics[order], rows.returns[order], category


def _importance_rows(fit: FitView) -> Mapping[str, Any]:
    return {
        "characteristic": fit.window.characteristic_names,
        "r2_cross_section_lost": fit.shared["importance"],
        "se": fit.shared["importance_se"],
        "r2_lost": fit.shared["importance_total"],
        "n_months": int(fit.shared["importance_months"]),
    }


_IMPORTANCE = FitTable(
    name="importance",
    description="How much R² falls in held-out months, when a characteristic is set to its mean.",
    columns={
        "characteristic": "text", "r2_cross_section_lost": "ratio", "se": "ratio",
        "r2_lost": "ratio", "n_months": "count",
    },
    rows=_importance_rows,
    every_refit=True,
)  # fmt: skip
