"""An adapter for any scikit-learn regressor. It needs the extra `twopass[sklearn]`."""

import importlib
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from twopass import Block, Month, PooledStrategy


class ScikitLearn(PooledStrategy):
    """A scikit-learn regressor, fitted on all observed months of all assets.

    Attributes:
        regressor: An unfitted regressor, or its class's import path.
        parameters: Passed to the regressor's `set_params`.
        features: "characteristics"; "all" adds the instruments, standardised in the training
            window; "interactions" adds their products with the characteristics too.
        seed: For every `random_state` that is not set.
    """

    name: ClassVar[str] = "sklearn"
    regressor: Any = Field(default="sklearn.linear_model.Ridge", validate_default=True)
    parameters: Mapping[str, Any] = Field(default_factory=dict)
    features: Literal["characteristics", "all", "interactions"] = "characteristics"
    seed: int = 0

    @field_validator("regressor")
    @classmethod
    def _imported(cls, regressor: Any) -> Any:
        """The object, not its name, so that stored fits are keyed on its code."""
        if not isinstance(regressor, str):
            return regressor
        module, _, name = regressor.rpartition(".")
        try:
            return getattr(importlib.import_module(module or "sklearn"), name)()
        except ImportError as error:
            raise ValueError(f"{error}. scikit-learn comes with the extra 'sklearn'.") from None
        except (AttributeError, TypeError) as error:
            raise ValueError(f"{regressor!r} is no scikit-learn regressor: {error}") from None

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        try:
            self._new_regressor()
        except TypeError as error:
            raise ValueError(str(error)) from None
        return self

    def fit(self, block: Block) -> tuple[Any, np.ndarray, np.ndarray]:
        months, assets = np.nonzero(block.observed)
        # Rows in the order of the labels, since forests and the like depend on their order.
        order = np.lexsort((np.argsort(np.argsort(block.assets))[assets], months))
        months, assets = months[order], assets[order]
        mean, spread = block.instruments.mean(axis=0), block.instruments.std(axis=0)
        spread = np.where(spread > 1e-10 * np.abs(mean), spread, np.inf)
        instruments = (block.instruments[months] - mean) / spread
        x = self._features(block.characteristics[months, assets], instruments)
        return self._new_regressor().fit(x, block.returns[months, assets]), mean, spread

    def forecast(self, month: Month, fitted: tuple[Any, np.ndarray, np.ndarray]) -> np.ndarray:
        regressor, mean, spread = fitted
        instruments = np.tile((month.instruments - mean) / spread, (len(month.assets), 1))
        return np.ravel(regressor.predict(self._features(month.characteristics, instruments)))

    def _features(self, characteristics: np.ndarray, instruments: np.ndarray) -> np.ndarray:
        columns = [characteristics]
        if self.features != "characteristics":
            columns.append(instruments)
        if self.features == "interactions":
            columns += [characteristics * instrument[:, None] for instrument in instruments.T]
        return np.hstack(columns)

    def _new_regressor(self) -> Any:
        from sklearn.base import clone

        regressor = clone(self.regressor).set_params(**self.parameters)
        unset = [
            k for k, v in regressor.get_params().items() if k.endswith("random_state") and v is None
        ]
        return regressor.set_params(**dict.fromkeys(unset, self.seed))
