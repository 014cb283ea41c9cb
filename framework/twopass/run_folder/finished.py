"""A run's finished forecasts, which are all that scoring knows of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from twopass.contract.outputs import FORECAST
from twopass.panel.schema import months_of
from twopass.panel.store import open_dataset
from twopass.run_folder.folder import RunFolder
from twopass.run_folder.forecasts import ScoredCells, StoredSplit
from twopass.run_folder.manifest import Manifest
from twopass.storage import reading


@dataclass(frozen=True, eq=False)
class FinishedForecasts:
    """The forecasts in a run folder of any release.

    Attributes:
        portfolio: The run's table of that name, if it has been scored before. Releases 1.0 and 1.1
            kept the historical mean and the mean intercepts only there.
    """

    folder: RunFolder
    manifest: Manifest
    portfolio: pd.DataFrame | None = None

    @cached_property
    def sections(self) -> list[ScoredCells]:
        """Those of `all_sections` that have forecasts, and not only signals or weights."""
        return [cells for cells in self.all_sections if cells.strategies]

    @cached_property
    def all_sections(self) -> list[ScoredCells]:
        """The cells of each model and split in which some strategy did not fail."""
        return list(self._read_sections())

    @cached_property
    def factors(self) -> pd.DataFrame:
        """All the panel's factors, which may be none, indexed by "YYYY-MM"."""
        with reading(self.folder.common):
            common = open_dataset(self.folder.common, chunks=None)
            values = common["factors"].values if "factors" in common else None
            return pd.DataFrame(values, index=list(map(str, months_of(common))))

    def _read_sections(self) -> Iterator[ScoredCells]:
        manifest = self.manifest
        stored = [StoredSplit.open(self.folder.forecasts, i) for i in range(len(manifest.splits))]
        for model in manifest.models:
            for split, group in zip(manifest.splits, stored, strict=True):
                if not (outputs := manifest.outputs(model, split)):
                    continue
                names = tuple(name for name, output in outputs.items() if output == FORECAST)
                historical_mean, intercepts = self._monthly_means(group, model, split, names)
                yield ScoredCells(
                    stored=group,
                    model=model,
                    split=split,
                    strategies=names,
                    others={name: output for name, output in outputs.items() if output != FORECAST},
                    in_sample=manifest.splits[split].in_sample,
                    historical_mean=historical_mean,
                    mean_intercepts=intercepts,
                    loadings_benchmark=self._loadings_benchmark(names),
                    outside=tuple(n for n in outputs if manifest.strategies[n].is_outside),
                )

    def _monthly_means(
        self, stored: StoredSplit, model: str, split: str, names: Sequence[str]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The historical mean, and each strategy's mean intercept."""
        if "historical_mean" in stored.arrays:
            index = stored.models.index(model)
            intercepts = stored.read("mean_intercept", index)
            by_name = {name: intercepts[stored.strategies.index(name)] for name in names}
            return stored.read("historical_mean", index), by_name
        rows = self.portfolio
        assert rows is not None
        rows = rows[(rows["model"] == model) & (rows["split"] == split)]
        by_strategy = dict(list(rows[rows["universe"] == "own"].groupby("strategy")))
        by_name = {name: by_strategy[name]["intercept"].to_numpy() for name in names}
        return by_strategy[names[0]]["historical_mean"].to_numpy(), by_name

    def _loadings_benchmark(self, names: Sequence[str]) -> str | None:
        """Of several strategies that declare the role, one that was not renamed comes first."""
        records = self.manifest.strategies
        declared = [name for name in names if records[name].benchmark_for == "loadings"]
        not_renamed = [name for name in declared if records[name].default_name == name]
        # By their code, so that the order of the campaign does not decide.
        return min(not_renamed or declared, key=lambda name: records[name].code, default=None)
