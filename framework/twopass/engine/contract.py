"""The three kinds of strategy. Their authors write no Dask and no file handling."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, model_validator

from twopass.engine.data import Block, Month, Window
from twopass.errors import StrategyError
from twopass.settings import Settings

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class ForecastParts:
    """A forecast of `intercept + factor_part`, for a strategy that can tell the two apart.

    Attributes:
        intercept: (n,), a_t.
        factor_part: (n,), b_t' E[f_t].
        loadings: (n, K), b_t.
    """

    intercept: np.ndarray
    factor_part: np.ndarray
    loadings: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Round:
    """One sum over all kept assets.

    Attributes:
        sums: `(block, fitted, shared)` to named arrays, which are added up over the blocks.
        finish: `(totals, shared)` to named arrays, which join `shared` from then on.
    """

    sums: Callable[[Block, Arrays, Arrays], Arrays]
    finish: Callable[[Arrays, Arrays], Arrays]


class Strategy(Settings):
    """Base of the three kinds. Options are annotated class attributes, checked and recorded.

    A strategy is frozen: what it learns, it returns. An option of the type `Path` is an input
    file: stored fits are reused only while its content stays the same.
    """

    name: ClassVar[str]
    """Its name in results, unless the user gives another. By default, the class's name."""

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """Optional names for the axes of the arrays that a fit keeps, by array."""

    @model_validator(mode="before")
    @classmethod
    def _with_absolute_paths(cls, options: Any) -> Any:
        """Workers have other working directories."""
        if not isinstance(options, Mapping):
            return options
        return {
            key: Path(value).expanduser().absolute()
            if isinstance(value, str | Path) and cls._accepts(key, Path)
            else value
            for key, value in options.items()
        }

    def __setattr__(self, name: str, value: Any) -> None:
        # State on self would outlive its window, and carry later months into earlier forecasts.
        raise StrategyError(f"A strategy cannot set self.{name}. Return what it learns instead.")


class PerAssetStrategy(Strategy):
    """Fits each asset alone, then sums over the assets in none or several rounds.

    Blocks run on different workers, so an asset's result must not depend on its block.
    """

    min_months: int = Field(default=60, ge=0)
    """Assets with fewer observed months in the window get no fit and no forecast."""

    def prepare(self, window: Window) -> Arrays:
        """Named arrays that all assets share. Runs once for each window."""
        return {}

    @abstractmethod
    def fit(self, block: Block, shared: Arrays) -> Arrays:
        """Named arrays whose first axis is the block's assets.

        An array named `status`, of `Status` values, leaves assets out.
        """

    def rounds(self) -> Sequence[Round]:
        """The sums that follow the fit, in order."""
        return ()

    @abstractmethod
    def forecast(self, month: Month, fitted: Arrays, shared: Arrays) -> np.ndarray | ForecastParts:
        """(n,) expected excess returns, all finite. Row i of `fitted` is `month.assets[i]`."""

    def _fit_identity(self) -> object:
        """All that `fit` depends on. Strategies that agree on it share their first passes."""
        return self


class PooledStrategy(Strategy):
    """Fits once on all assets together, in one process."""

    @abstractmethod
    def fit(self, block: Block) -> Any:
        """Anything. It is stored only if it maps names to arrays; forecasts always are."""

    @abstractmethod
    def forecast(self, month: Month, fitted: Any) -> np.ndarray | ForecastParts:
        """(n,) expected excess returns, for new assets too. NaN gives an asset no forecast."""


class DerivedStrategy(Strategy):
    """Builds on other strategies' forecasts, without fitting them again."""

    of: Sequence[str] | None = Field(default=None, min_length=1)
    """Their names in the campaign. By default, all that are not derived themselves."""

    @abstractmethod
    def combine(self, month: Month, forecasts: np.ndarray) -> np.ndarray:
        """(n,) from (n, len(of)), for some of the assets that all those strategies forecast."""
