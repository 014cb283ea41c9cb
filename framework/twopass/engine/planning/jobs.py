"""What stands behind one refit's forecasts: a fit, a combination, or a choice among candidates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from twopass.contract.data import Variables
from twopass.plugins.plugin import Plugin

CellName = tuple[str, str, str]  # model, split, strategy


@dataclass(frozen=True, eq=False, kw_only=True)
class _Keyed:
    plugin: Plugin
    variables: Variables
    key: str  # changes with anything that the result depends on
    window: str  # names the training window in messages
    n_latent: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Job(_Keyed):
    """One strategy's fit on one training window."""

    train: range
    assets_key: str  # shared by jobs whose first passes are the same
    test: range  # a fit that is not per asset makes these forecasts at once, and stores them
    is_per_asset: bool
    diagnoses: str = ""  # the key of the finished fit whose diagnostic rounds this job runs


@dataclass(frozen=True, eq=False, kw_only=True)
class Combination(_Keyed):
    """A derived strategy, with its sources by name."""

    sources: tuple[tuple[str, "Forecaster"], ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice(_Keyed):
    """A tuning strategy. Each candidate has a trial that forecasts `validation`, and a refit."""

    validation: range
    trials: Mapping[str, "Forecaster"]
    refits: Mapping[str, "Forecaster"]


Forecaster = Job | Combination | Choice


def jobs_behind(forecaster: Forecaster) -> Iterator[Job]:
    """Of a forecaster whose choices have been made."""
    if isinstance(forecaster, Job):
        yield forecaster
    elif isinstance(forecaster, Combination):
        for _, source in forecaster.sources:
            yield from jobs_behind(source)
