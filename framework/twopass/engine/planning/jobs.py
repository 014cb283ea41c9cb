"""What stands behind one refit's forecasts: a fit, a combination, or a choice among candidates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from twopass.contract.data import Variables
from twopass.contract.outputs import Output
from twopass.contract.sums import Grain
from twopass.plugins.plugin import Plugin


@dataclass(frozen=True, eq=False, kw_only=True)
class _Forecaster:
    """What every kind of forecaster has.

    Attributes:
        key: It changes with anything that the result depends on.
        window: The words that name the training window in messages.
        n_latent: The number of latent factors that its loadings refer to, or 0.
    """

    plugin: Plugin
    output: Output
    variables: Variables
    key: str
    window: str
    n_latent: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Job(_Forecaster):
    """One strategy's fit on one training window.

    Attributes:
        train: The panel's rows that it trains on.
        assets_key: The key of its first pass, which jobs with the same first pass share.
        test: The rows that it forecasts at once and stores, if it is pooled or outside.
        is_per_asset: Whether it is fitted block by block.
        grain: That of the shared sums from which it is fitted, if it is.
        diagnoses: The key of the finished fit whose diagnostic rounds this job runs, if any.
    """

    train: range
    assets_key: str
    test: range
    is_per_asset: bool
    grain: Grain | None = None
    diagnoses: str = ""

    @property
    def stores_forecasts(self) -> bool:
        """Whether its fit makes the forecasts, which the others make later from stored arrays."""
        return not self.is_per_asset and self.grain is None


@dataclass(frozen=True, eq=False, kw_only=True)
class Combination(_Forecaster):
    """A derived strategy, with the name and the forecaster of each strategy that it combines."""

    sources: tuple[tuple[str, "Forecaster"], ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice(_Forecaster):
    """A tuning strategy. Each candidate has a trial that forecasts `validation`, and a refit."""

    validation: range
    trials: Mapping[str, "Forecaster"]
    refits: Mapping[str, "Forecaster"]


Forecaster = Job | Combination | Choice


def jobs_behind(forecaster: Forecaster) -> Iterator[Job]:
    """The fits that a forecaster rests on. A choice that is not yet made has none."""
    if isinstance(forecaster, Job):
        yield forecaster
    elif isinstance(forecaster, Combination):
        for _, source in forecaster.sources:
            yield from jobs_behind(source)
