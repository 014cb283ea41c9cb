"""The kinds of strategy. Their authors write no Dask and no file handling."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from twopass.contract.data import Block, FitSize, Month, Variables, Window
from twopass.contract.options import Options
from twopass.contract.outputs import Output
from twopass.contract.sums import SharedSums
from twopass.contract.tables import FitTable
from twopass.errors import StrategyError

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class ForecastParts:
    """A forecast of `intercept + factor_part`, with the loadings behind it.

    Return it in place of a plain array, and the loadings are scored too.

    Attributes:
        intercept: (n,), a_t, in decimals a month.
        factor_part: (n,), b_t' E[f_t], in decimals a month.
        loadings: (n, K), b_t, on the model's K factors. A strategy that counts latent factors in
            `count_latent_factors` gives a column for each of those instead.

    Examples:
        >>> betas, means = np.ones((3, 2)), np.array([0.005, 0.002])
        >>> parts = ForecastParts(intercept=np.zeros(3), factor_part=betas @ means, loadings=betas)
    """

    intercept: np.ndarray
    factor_part: np.ndarray
    loadings: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Round:
    """A step that needs all kept assets, such as a cross-sectional regression.

    Each block returns partial sums, and `finish` turns their totals into shared arrays.

    Attributes:
        sums: A function from `(block, fitted, shared)` to named arrays, which are added up over
            the blocks. With None, the round reads no asset and `totals` is empty.
        finish: A function from `(totals, shared)` to named arrays, which join `shared` from then
            on. The value None removes a name.
        update: A function from `(block, fitted, shared)` to named arrays with a row for each
            asset. It runs after `finish`, and its arrays join or replace those in `fitted`.

    Examples:
        >>> grand_mean = Round(
        ...     sums=lambda block, fitted, shared: {"sum": fitted["mean"].sum(), "n": len(block.assets)},
        ...     finish=lambda totals, shared: {"grand": totals["sum"] / totals["n"]},
        ...     update=lambda block, fitted, shared: {"gap": fitted["mean"] - shared["grand"]},
        ... )
    """  # noqa: E501

    sums: Callable[[Block, Arrays, Arrays], Arrays] | None
    finish: Callable[[Arrays, Arrays], Mapping[str, Any]]
    update: Callable[[Block, Arrays, Arrays], Arrays] | None = None


@dataclass(frozen=True, kw_only=True)
class Repeat:
    """Rounds that run again and again, until the strategy says that they have converged.

    A fit that reaches the limit still forecasts. It is marked in `Fit.converged` and in the table
    `selection`, and the run warns of it.

    Attributes:
        rounds: The rounds of one iteration, in order.
        until: A function from the shared arrays `(before, after)` an iteration to true, if that
            iteration was the last one needed.
        limit: The most iterations.

    Examples:
        >>> halve = Round(sums=None, finish=lambda totals, shared: {"x": shared["x"] / 2})
        >>> loop = Repeat(rounds=[halve], until=lambda before, after: after["x"] < 1e-6)
    """

    rounds: Sequence[Round]
    until: Callable[[Arrays, Arrays], Any]
    limit: int = 100

    def __post_init__(self) -> None:
        rounds = self.rounds if isinstance(self.rounds, Sequence) else ()
        if not rounds or not all(isinstance(item, Round) for item in rounds):
            raise StrategyError("A Repeat needs a list of one or more twopass.Round objects.")
        if not isinstance(self.limit, int | np.integer) or self.limit < 1:
            raise StrategyError(f"A Repeat's limit is a whole number from 1, not {self.limit!r}.")


class Strategy(Options):
    """The base of every kind of strategy.

    Its options are annotated class attributes, which are checked and recorded. A strategy is
    frozen: what it learns, it returns. An option of the type `Path` names an input, which may be
    a file, a folder or a URL. Stored fits are reused only while its content stays the same.
    """

    name: ClassVar[str]
    """Its name in results, unless the user gives another. By default, the class's name."""

    output: ClassVar[Output]
    """What a pooled strategy's `forecast` returns: by default "forecast", or "signal" or "weight".

    A signal is a score on any scale, higher for a better stock. A weight is the share of wealth to
    hold in a stock, negative for a short position. Neither gets an R².
    """

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """Optional names for the axes of the arrays that a fit keeps, by array."""

    benchmark_for: ClassVar[Literal["loadings"] | None] = None
    """The question on which the other strategies are tested against this one.

    Only the class that declares the role has it, and a subclass does not inherit it.
    """

    def check_against_model(self, model: Variables) -> None:
        """Raise `SettingsError` if the options do not suit the model. It runs before any fit."""

    def count_latent_factors(self, model: Variables) -> int:
        """The number of latent factors that its loadings refer to; 0 for the model's factors."""
        return 0

    def offered_tables(self) -> Sequence[FitTable]:
        """The tables that it offers of its fit."""
        return ()

    def shared_sums(self) -> SharedSums | None:
        """The sums from which a per-asset or a pooled strategy can be fitted, if there are any.

        A run then computes them once for all refits, and does not call `fit`. Their `finish` gives
        what a pooled strategy's `fit` would, or what a per-asset strategy's first round would;
        later rounds must read no asset. `forecast` is then handed a block of assets at a time.

        A subclass that overrides how the strategy fits, or a pooled strategy's `forecast`, is
        fitted in the ordinary way, unless it declares the sums again.
        """
        return None

    def working_memory(self, size: FitSize) -> int:
        """About how many bytes its fit needs, beyond one copy of the observed rows.

        A fit for which a process has no room is refused before it starts, and so is one for which
        this raises `FitError`. The other strategies go on.
        """
        return 0

    def nests(self, other: "Strategy") -> bool:
        """Whether `other` is a restricted form of this strategy.

        The portfolio's forecasts of such a pair get a Clark-West test.
        """
        return False

    def advice_on_wild_forecasts(self) -> str:
        """A sentence on what to try, which joins the warning if its forecasts are wild."""
        return ""

    def relative_effort(self) -> float:
        """The time that its fit takes for each return, where that of `aogl` is 1.

        Progress bars weigh the strategies by it.
        """
        return 0.15

    def before_fits(self) -> None:
        """Do what all its fits need done once, such as compiling code into a cache on disk.

        It runs in the process that drives the run, and only if something is left to fit. If it
        raises, this strategy's fits fail, and the other strategies go on.
        """

    def after_run(self) -> None:
        """Free what its fits have cached. It runs in each process, also after an error."""


class PerAssetStrategy(Strategy):
    """A strategy that fits each asset alone, and then sums over the assets in rounds.

    Blocks of assets run on different workers, so an asset's result must not depend on its block.

    Examples:
        >>> class OwnMean(PerAssetStrategy):
        ...     def fit(self, block, shared):
        ...         return {"mean": np.nanmean(block.returns, axis=0)}
        ...
        ...     def forecast(self, month, fitted, shared):
        ...         return fitted["mean"]
    """

    min_months: int = Field(default=60, ge=0)
    """Assets with fewer observed months in the window get no fit and no forecast. With 0, assets
    that list after the window are fitted and forecast too."""

    def prepare(self, window: Window) -> Arrays:
        """Named arrays that all assets share. It runs once for each window."""
        return {}

    @abstractmethod
    def fit(self, block: Block, shared: Arrays) -> Arrays:
        """Named arrays whose first axis is the block's assets.

        An array named `status`, of `Status` values, leaves assets out.
        """

    def rounds(self) -> Sequence[Round | Repeat]:
        """The steps that follow the fit, in order."""
        return ()

    def diagnostic_rounds(self) -> Sequence[Round | Repeat]:
        """Further steps whose shared arrays serve tables, and which no forecast sees.

        They run in `twopass.fit`, and in a campaign for the last refit of each split only.
        """
        return ()

    @abstractmethod
    def forecast(self, month: Month, fitted: Arrays, shared: Arrays) -> np.ndarray | ForecastParts:
        """(n,) expected excess returns, all finite. Row i of `fitted` is `month.assets[i]`."""

    def can_forecast(self, fitted: Arrays) -> np.ndarray:
        """(n,), which kept assets get forecasts. The others still take part in the rounds."""
        return np.ones(len(fitted["status"]), dtype=bool)

    def forecast_terms(self, month: Month, fitted: Arrays, shared: Arrays) -> Arrays:
        """Named terms, each (n,), that add up to the forecast.

        `twopass.explain` asks for them, and the warning on wild forecasts names the largest.
        """
        return {}

    def first_pass_identity(self) -> object:
        """An object that holds all that the result of `fit` depends on, its code included.

        Strategies that return equal objects share their first passes. By default it is the
        strategy itself, so that nothing is shared.
        """
        return self


class PooledStrategy(Strategy):
    """A strategy that fits once on all assets together, in one process.

    Examples:
        >>> class Median(PooledStrategy):
        ...     def fit(self, block):
        ...         return np.nanmedian(block.returns)
        ...
        ...     def forecast(self, month, fitted):
        ...         return np.full(len(month.assets), fitted)
    """

    @abstractmethod
    def fit(self, block: Block) -> Any:
        """Anything. If it is a dict, its arrays and numbers are stored; forecasts always are."""

    @abstractmethod
    def forecast(self, month: Month, fitted: Any) -> np.ndarray | ForecastParts:
        """(n,) expected excess returns, for new assets too. NaN gives an asset no forecast.

        A strategy that declares another `output` returns its signals or its weights.
        """

    def forecast_terms(self, month: Month, fitted: Any) -> Arrays:
        """Named terms, each (n,), that add up to the forecast.

        `twopass.explain` asks for them, and `fitted` then has only the arrays that were stored.
        """
        return {}


class DerivedStrategy(Strategy):
    """A strategy that builds on other strategies' forecasts, without fitting them again.

    Examples:
        >>> class Lowest(DerivedStrategy):
        ...     def combine(self, month, forecasts):
        ...         return forecasts.min(axis=1)
    """

    of: Sequence[str] | None = Field(default=None, min_length=1)
    """Their names in the campaign. By default, all that forecast and are not derived."""

    @abstractmethod
    def combine(self, month: Month, forecasts: np.ndarray) -> np.ndarray:
        """(n,) from (n, len(of)), for some of the assets that all those strategies forecast."""


class TuningStrategy(Strategy):
    """A strategy that chooses among candidates at each refit, on months inside its window.

    Each candidate is fitted on the window less its last `validation` months, and scored on those
    months, on the assets that all candidates forecast. The best is refitted on the whole window.

    Examples:
        >>> class BestCriterion(TuningStrategy):
        ...     def candidates(self):
        ...         return twopass.sweep("aogl", {"criterion": ["aic", "bic"]})
    """

    validation: int = Field(default=48, ge=1)
    """The number of months that score the candidates."""

    loss: Literal["cross-section", "total", "timing", "loadings"] = "cross-section"
    """The loss that the winner has least of."""

    @abstractmethod
    def candidates(self) -> Mapping[str, Strategy]:
        """The strategies to choose from, by label. The first of equally good ones wins."""


@dataclass(frozen=True, kw_only=True)
class OutsideForecasts:
    """Forecasts, signals or weights that were made without twopass.

    Attributes:
        rows: The columns `time` (the month being forecast), `asset` (text) and `forecast` (a
            decimal return a month). A column `signal` or `weight` in place of `forecast` gives
            that output.
        excess: Whether forecasts are in excess of the risk-free rate. If not, twopass subtracts it.
        notes: Sentences on how they were read, for the run's output and report.

    Examples:
        >>> rows = pd.DataFrame({"time": ["2019-12"], "asset": ["IBM"], "forecast": [0.01]})
        >>> total_returns = OutsideForecasts(rows=rows, excess=False)
    """

    rows: pd.DataFrame
    excess: bool = True
    notes: Sequence[str] = ()


class OutsideStrategy(Strategy):
    """A strategy that fits nothing, and hands over forecasts that were made elsewhere.

    twopass cannot check such forecasts for look-ahead, and its report says so.

    Examples:
        >>> class Flat(OutsideStrategy):
        ...     def read(self, assets):
        ...         rows = pd.DataFrame({"time": "2019-12", "asset": assets, "forecast": 0.01})
        ...         return OutsideForecasts(rows=rows)
    """

    @abstractmethod
    def read(self, assets: Sequence[str]) -> OutsideForecasts:
        """The forecasts. `assets` are the panel's labels, to match identifiers against."""
