"""A campaign's strategies, each linked to those that it combines or chooses among."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twopass.contract.data import Variables
from twopass.contract.outputs import FORECAST, Output, declared_output
from twopass.contract.strategies import (
    DerivedStrategy,
    OutsideStrategy,
    PerAssetStrategy,
    PooledStrategy,
    Strategy,
    TuningStrategy,
)
from twopass.contract.sums import Grain, SharedSums
from twopass.contract.tables import FitTable
from twopass.errors import SettingsError, StrategyError, suggest
from twopass.plugins.calls import call
from twopass.plugins.plugin import Plugin
from twopass.plugins.registry import resolve

# Reads the outside strategy of that name, whose output is known only then.
ReadOutside = Callable[[str, Plugin], Output]


@dataclass(frozen=True, eq=False)
class Entry:
    """A strategy with its name, and with what it has declared.

    Attributes:
        output: What its numbers are.
        n_latent: Its number of latent factors under each model.
        tables: The tables that it offers.
        advice: What it advises if its forecasts are wild.
        grain: That of its shared sums, if it is to be fitted from them.
        sources: The strategies that it combines.
        candidates: The strategies that it chooses among.
    """

    name: str
    plugin: Plugin
    output: Output
    n_latent: Mapping[Variables, int]
    tables: tuple[FitTable, ...]
    advice: str
    grain: Grain | None
    sources: tuple["Entry", ...]
    candidates: tuple["Entry", ...]

    def family(self) -> Iterator["Entry"]:
        """This entry, and all that it builds on."""
        yield self
        for inner in (*self.sources, *self.candidates):
            yield from inner.family()

    def check_window(self, n_months: int, split: str) -> None:
        """Refuse a first training window that is too short for the validation of candidates."""
        strategy = self.plugin.strategy
        if self.candidates:
            least = min(getattr(c.plugin.strategy, "min_months", 1) for c in self.candidates)
            if (left := n_months - strategy.validation) < max(least, 1):
                raise SettingsError(
                    f"Strategy {self.name!r}: a validation period of {strategy.validation} months "
                    f"leaves {max(left, 0)} training months of the {n_months} that the split "
                    f"{split!r} starts with, and the candidates need {max(least, 1)}. Shorten "
                    "`validation`, or train on more months."
                )
            n_months = left
        for inner in (*self.sources, *self.candidates):
            inner.check_window(n_months, split)


def line_up(
    strategies: Mapping[str, Strategy],
    models: Iterable[Variables],
    read_outside: ReadOutside,
    *,
    unlisted: bool,
) -> dict[str, Entry]:
    """An entry for each strategy, checked against the models.

    With `unlisted`, a source that is not among the strategies is an installed one.
    """
    lineup = _Lineup(strategies, list(dict.fromkeys(models)), read_outside, unlisted)
    return {name: lineup.listed(name, ()) for name in strategies}


def nested_strategies(entries: Mapping[str, Entry]) -> dict[str, list[str]]:
    """For each strategy, the names of the others that it declares restricted forms of itself."""
    nested = {}
    for name, entry in entries.items():
        with entry.plugin.running() as strategy:
            nested[name] = [
                other.name
                for other in entries.values()
                if other is not entry
                and call(strategy, "nests", strategy.nests, other.plugin.strategy)
            ]
    return nested


class _Lineup:
    """Builds each entry once. `above` are the strategies that led to one, which shows a circle."""

    def __init__(
        self,
        strategies: Mapping[str, Strategy],
        models: list[Variables],
        read_outside: ReadOutside,
        unlisted: bool,
    ) -> None:
        self._strategies = strategies
        self._models = models
        self._read_outside = read_outside
        self._unlisted = unlisted
        self._entries: dict[str, Entry] = {}

    def listed(self, name: str, above: tuple[str, ...]) -> Entry:
        if name in above:
            raise SettingsError(f"Strategies combine each other: {' > '.join((*above, name))}.")
        if name not in self._entries:
            strategy = self._strategies[name] if name in self._strategies else resolve(name)[1]
            self._entries[name] = self._entry(name, strategy, (*above, name))
        return self._entries[name]

    def _entry(self, name: str, strategy: Strategy, above: tuple[str, ...]) -> Entry:
        plugin = Plugin(strategy)
        with plugin.running() as running:
            try:
                for model in self._models:
                    running.check_against_model(model)
            except SettingsError as error:
                raise SettingsError(f"Strategy {name!r}: {error}") from None
            n_latent = {
                model: int(
                    call(running, "count_latent_factors", running.count_latent_factors, model)
                )
                for model in self._models
            }
            tables = tuple(call(running, "offered_tables", lambda: list(running.offered_tables())))
            advice = call(running, "advice_on_wild_forecasts", running.advice_on_wild_forecasts)
            output = _checked_output(name, running)
            # Shared sums forecast block by block, and weights or ranks need all stocks at once.
            grain = _grain_of_sums(running) if output == FORECAST else None
        if isinstance(strategy, OutsideStrategy):
            output = self._read_outside(name, plugin)
        if not all(isinstance(table, FitTable) for table in tables):
            raise StrategyError(f"{plugin.label}.offered_tables must return FitTable objects.")
        sources = tuple(
            self.listed(source, above) for source in self._sources(name, strategy, above)
        )
        candidates = tuple(self._entry(*pair, above) for pair in _candidates(name, strategy))
        _require_forecasts(name, "combine", sources)
        _require_forecasts(name, "choose among", candidates)
        if candidates:
            n_latent = {m: max(c.n_latent[m] for c in candidates) for m in self._models}
            _check_loss(name, strategy, n_latent)
        return Entry(
            name, plugin, output, n_latent, tables, str(advice), grain, sources, candidates
        )

    def _sources(self, name: str, strategy: Strategy, above: tuple[str, ...]) -> Sequence[str]:
        if not isinstance(strategy, DerivedStrategy):
            return ()
        fitted = [
            other
            for other, listed in self._strategies.items()
            if not isinstance(listed, DerivedStrategy) and other not in above
        ]
        if not strategy.of and self._unlisted:
            raise SettingsError(f"Say which strategies {name!r} combines, with its option `of`.")
        sources = strategy.of or [n for n in fitted if self.listed(n, above).output == FORECAST]
        if not sources:
            raise SettingsError(
                f"Strategy {name!r} combines others, and the campaign lists none that forecasts."
            )
        for source in sources:
            if source not in self._strategies and not self._unlisted:
                raise SettingsError(
                    f"Strategy {name!r} combines {source!r}, which the campaign does not list. "
                    f"{suggest(source, self._strategies)}"
                )
        return sources


def _checked_output(name: str, strategy: Strategy) -> Output:
    """The output that a strategy declares, if its kind can give that."""
    output = declared_output(strategy)
    if output != FORECAST and not isinstance(strategy, PooledStrategy | OutsideStrategy):
        raise StrategyError(
            f"Strategy {name!r} declares the output {output!r}, but a per-asset, derived or tuning "
            f"strategy gives only forecasts. Write a twopass.PooledStrategy to give {output}s."
        )
    return output


def _require_forecasts(name: str, verb: str, inner: Sequence[Entry]) -> None:
    for entry in inner:
        if entry.output != FORECAST:
            raise SettingsError(
                f"Strategy {name!r} can {verb} only forecasts of returns, and {entry.name!r} gives "
                f"{entry.output}s. List that as a strategy of its own."
            )


def _grain_of_sums(strategy: Strategy) -> Grain | None:
    """The grain of a strategy's shared sums; None unless they certainly stand for its fit."""
    if (declared := call(strategy, "shared_sums", strategy.shared_sums)) is None:
        return None
    if not isinstance(declared, SharedSums):
        raise StrategyError(
            f"{type(strategy).__name__}.shared_sums must return twopass.SharedSums."
        )
    if isinstance(strategy, PerAssetStrategy) and not strategy.min_months:
        replaced = {"fit", "rounds", "diagnostic_rounds", "can_forecast"}
    elif isinstance(strategy, PooledStrategy):
        replaced = {"fit", "forecast"}
    else:  # which assets have min_months depends on the window
        return None
    for cls in type(strategy).__mro__:
        if "shared_sums" in vars(cls):
            break
        if replaced & vars(cls).keys():
            return None
    return declared.grain


def _candidates(name: str, strategy: Strategy) -> list[tuple[str, Strategy]]:
    if not isinstance(strategy, TuningStrategy):
        return []
    found = call(strategy, "candidates", lambda: dict(strategy.candidates()))
    if not found:
        raise SettingsError(f"Strategy {name!r} has no candidates to choose from.")
    return [(str(label), resolve(candidate)[1]) for label, candidate in found.items()]


def _check_loss(name: str, strategy: Any, n_latent: Mapping[Variables, int]) -> None:
    if strategy.loss != "loadings":
        return
    if any(n_latent.values()):
        raise SettingsError(
            f'Strategy {name!r}: the loss "loadings" cannot choose among latent factors, which are '
            "fitted to the very returns that score them, so that more always win. Choose the loss "
            '"cross-section" or "total".'
        )
    if not all(model.factors for model in n_latent):
        raise SettingsError(f'Strategy {name!r}: the loss "loadings" needs a model with factors.')
