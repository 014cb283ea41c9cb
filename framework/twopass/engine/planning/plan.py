"""A campaign spelt out: its cells, and what stands behind each of their refits."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from twopass.contract.data import Variables
from twopass.contract.outputs import Output
from twopass.contract.strategies import PerAssetStrategy, Strategy
from twopass.engine.planning.jobs import Choice, Combination, Forecaster, Job
from twopass.engine.planning.lineup import Entry, line_up, nested_strategies
from twopass.engine.planning.outside import PlacedForecasts, place_forecasts
from twopass.engine.planning.splits import Model, Refit, Split, refits_of, variables_of
from twopass.errors import SettingsError
from twopass.panel.schema import months_of
from twopass.plugins.libraries import framework_revision
from twopass.plugins.plugin import Plugin
from twopass.run_folder.manifest import CellName


@dataclass(frozen=True)
class Cell:
    """One strategy, under one model, on one split."""

    model: str
    split: str
    entry: Entry
    variables: Variables
    refits: tuple[Refit, ...]
    forecasters: tuple[Forecaster, ...]  # one for each refit
    key: str  # changes with anything that its forecasts depend on

    @property
    def strategy(self) -> str:
        return self.entry.name

    @property
    def name(self) -> CellName:
        return self.model, self.split, self.strategy


class Plan:
    """A campaign's settings, all checked against the panel. Building one reads no asset.

    A split may also be one `Refit`, for a single fit. With `unlisted`, a derived strategy may name
    installed strategies that are not among `strategies`.
    """

    def __init__(
        self,
        panel: xr.Dataset,
        strategies: Mapping[str, Strategy],
        splits: Mapping[str, Any],
        models: Mapping[str, Model],
        *,
        unlisted: bool = False,
    ) -> None:
        for kind, named in (("strategy", strategies), ("split", splits), ("model", models)):
            _check_names(kind, named)
        self.months = months_of(panel)
        self.splits: dict[str, Split] = dict(splits)
        self.refits = {
            name: (split,) if isinstance(split, Refit) else refits_of(split, panel, name)
            for name, split in splits.items()
        }
        self.models = {name: variables_of(model, panel, name) for name, model in models.items()}
        tested = sorted({row for split in self.refits for row in self.test_rows(split)})
        self.outside: dict[str, PlacedForecasts] = {}

        def read_outside(name: str, plugin: Plugin) -> Output:
            self.outside[plugin.digest] = place_forecasts(name, plugin, panel, tested)
            return self.outside[plugin.digest].output

        self.entries = line_up(strategies, self.models.values(), read_outside, unlisted=unlisted)
        self.nested = nested_strategies(self.entries)
        self.all_entries = list(
            dict.fromkeys(inner for entry in self.entries.values() for inner in entry.family())
        )
        for entry in self.entries.values():
            for split, refits in self.refits.items():
                entry.check_window(len(refits[0].train), split)

    def test_rows(self, split: str) -> range:
        """The panel's rows that a split forecasts, over all its refits."""
        return range(self.refits[split][0].test.start, self.refits[split][-1].test.stop)

    def refit_notes(self) -> list[str]:
        """Why some strategies' stored fits are never reused."""
        return [
            f"{entry.name} is fitted afresh in every run, since {entry.plugin.reasons_to_refit[0]}."
            for entry in self.all_entries
            if entry.plugin.reasons_to_refit
        ]

    def outside_notes(self) -> list[str]:
        """How the forecasts from outside were read."""
        return [note for placed in self.outside.values() for note in placed.notes]

    def outside_warnings(self) -> list[str]:
        """What the weights from outside lost on being placed on the panel."""
        return [warning for placed in self.outside.values() for warning in placed.warnings]

    def cells(self, fingerprint: str, chunk_size: int) -> list[Cell]:
        """Every cell, with keys for a panel that has this fingerprint and these blocks."""
        cells = []
        for model, variables in self.models.items():
            builder = _Builder(self, variables, (framework_revision(), fingerprint, chunk_size))
            for split, refits in self.refits.items():
                for entry in self.entries.values():
                    made = builder.forecasters(entry, refits, refits)
                    key = _key(refits, [forecaster.key for forecaster in made])
                    cells.append(Cell(model, split, entry, variables, refits, made, key))
        return cells


class _Builder:
    """Builds the forecasters under one model. `data` stands for the panel in their keys."""

    def __init__(self, plan: Plan, variables: Variables, data: object) -> None:
        self._plan = plan
        self._variables = variables
        self._data = (data, variables)

    def forecasters(
        self, entry: Entry, refits: Sequence[Refit], sharing: Sequence[Refit]
    ) -> tuple[Forecaster, ...]:
        """A forecaster for each of the refits.

        One fit serves all those of `sharing` that train on the same rows and start to forecast in
        the same month, as a tuning strategy's trial and an earlier refit may.
        """
        common = [self._common(entry, refit) for refit in refits]
        if entry.sources:
            names = [source.name for source in entry.sources]
            inner = zip(*(self.forecasters(s, refits, sharing) for s in entry.sources), strict=True)
            return tuple(
                Combination(
                    **fields,
                    key=self._key_of(entry, [source.key for source in sources]),
                    sources=tuple(zip(names, sources, strict=True)),
                )
                for fields, sources in zip(common, inner, strict=True)
            )
        if entry.candidates:
            return self._choices(entry, refits, sharing, common)
        stops: dict[tuple[range, int], int] = {}
        for other in sharing:
            place = other.train, other.test.start
            stops[place] = max(stops.get(place, 0), other.test.stop)
        tests = [range(r.test.start, stops[r.train, r.test.start]) for r in refits]
        return tuple(
            self._job(entry, replace(refit, test=test), fields)
            for refit, test, fields in zip(refits, tests, common, strict=True)
        )

    def _choices(
        self, entry: Entry, refits: Sequence[Refit], sharing: Sequence[Refit], common: list[Any]
    ) -> tuple[Choice, ...]:
        strategy = entry.plugin.strategy
        trials = [
            Refit(r.train[: -strategy.validation], r.train[-strategy.validation :]) for r in refits
        ]
        sharing = [*sharing, *trials]
        tried = {c.name: self.forecasters(c, trials, sharing) for c in entry.candidates}
        refitted = {c.name: self.forecasters(c, refits, sharing) for c in entry.candidates}
        return tuple(
            Choice(
                **common[i],
                key=self._key_of(
                    entry, [made[i].key for made in (*tried.values(), *refitted.values())]
                ),
                validation=trials[i].test,
                trials={name: made[i] for name, made in tried.items()},
                refits={name: made[i] for name, made in refitted.items()},
            )
            for i in range(len(refits))
        )

    def _job(self, entry: Entry, refit: Refit, fields: dict[str, Any]) -> Job:
        plugin = entry.plugin
        if entry.grain is not None:
            key = self._key_of(entry, refit.train)
            return Job(
                **fields,
                key=key,
                train=refit.train,
                assets_key=key,
                test=range(0),
                is_per_asset=False,
                grain=entry.grain,
            )
        if isinstance(plugin.strategy, PerAssetStrategy):
            key = self._key_of(entry, refit.train)
            assets_key = _key(self._data, plugin.first_pass_digest, refit.train)
            return Job(
                **fields,
                key=key,
                train=refit.train,
                assets_key=assets_key,
                test=range(0),
                is_per_asset=True,
            )
        placed = self._plan.outside.get(plugin.digest)
        key = self._key_of(entry, (refit, None if placed is None else placed.digest))
        return Job(
            **fields,
            key=key,
            train=refit.train,
            assets_key=key,
            test=refit.test,
            is_per_asset=False,
        )

    def _common(self, entry: Entry, refit: Refit) -> dict[str, Any]:
        """The fields that every kind of forecaster has, but for its key."""
        months = self._plan.months[refit.train[0]], self._plan.months[refit.train[-1]]
        return {
            "plugin": entry.plugin,
            "output": entry.output,
            "variables": self._variables,
            "window": "Training on {} to {}".format(*months),
            "n_latent": entry.n_latent[self._variables],
        }

    def _key_of(self, entry: Entry, inputs: object) -> str:
        return _key(self._data, entry.plugin.digest, inputs)


def _key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _check_names(kind: str, named: Mapping[str, object]) -> None:
    if not named:
        raise SettingsError(f"A backtest needs at least one {kind}.")
    for name in named:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise SettingsError(f"A {kind}'s name must be printable text, not {name!r}.")
