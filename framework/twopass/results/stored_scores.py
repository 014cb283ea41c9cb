"""Scoring a finished run again from its folder, as comparisons and older runs need."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import pandas as pd

from twopass.compute.runner import active_runner
from twopass.engine.fit_tables import WILD_FORECASTS
from twopass.run_folder.folder import RunFolder
from twopass.run_folder.stored_split import ScoredCells, StoredSplit, constant_loadings_among
from twopass.scoring import sorts
from twopass.scoring.cross_sections import monthly_figures
from twopass.scoring.score_tables import read_common
from twopass.scoring.settings import Scoring
from twopass.scoring.stocks import stock_tables
from twopass.scoring.stocks.groups import is_real_us
from twopass.scoring.suspects import largest_forecasts
from twopass.summary.verdict import Manifest, Tables


def scored_cells(
    folder: RunFolder, manifest: Manifest, portfolio: pd.DataFrame
) -> Iterator[ScoredCells]:
    """Each model and split of a finished run in which a strategy did not fail."""
    folder.check_unchanged(manifest)
    stored = {s: StoredSplit.open(folder.forecasts, i) for i, s in enumerate(manifest["splits"])}
    common = portfolio[portfolio["universe"] == "common"]
    for (model, split), rows in common.groupby(["model", "split"], sort=False):
        names = tuple(rows["strategy"].unique())
        yield ScoredCells(
            stored[split],
            model,
            split,
            names,
            manifest["splits"][split]["in_sample"],
            rows["historical_mean"].to_numpy()[: len(stored[split].months)],
            constant_loadings_among({n: manifest["strategies"][n]["class"] for n in names}),
        )


class Release1Tables(Mapping[str, pd.DataFrame]):
    """The tables of a run of release 1.0, with the scores added that its stored forecasts allow.

    Those are computed on first use, and the folder is left as it is. Stored values are kept.
    """

    def __init__(self, stored: Tables, folder: RunFolder, manifest: Manifest) -> None:
        self._stored, self._folder, self._manifest = stored, folder, manifest

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name == "sorts":
            return self._sorts
        if name in (*stock_tables.NAMES, "wild_forecasts"):
            return self._from_forecasts[name]
        return self._stored[name]

    def __contains__(self, name: object) -> bool:
        return name in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    @cached_property
    def _sorts(self) -> pd.DataFrame:
        factors, _ = read_common(self._folder.common)
        again = sorts.summarise_sorts(self._stored["sort_returns"], factors)
        return _with_new_columns(self._stored["sorts"], again)

    @cached_property
    def _from_forecasts(self) -> dict[str, pd.DataFrame]:
        manifest, runner = self._manifest, active_runner()
        scoring = Scoring(**manifest["scoring"])
        sections = list(scored_cells(self._folder, manifest, self._stored["portfolio"]))
        figures = monthly_figures(sections, scoring, runner)
        tables = stock_tables.stock_tables(
            sections, figures, scoring, runner, recessions=is_real_us(manifest["data"])
        )
        wild = [
            (cells.model, cells.split, strategy, *row)
            for cells in sections
            for strategy in cells.strategies
            for row in largest_forecasts(cells, strategy)
        ]
        tables["wild_forecasts"] = WILD_FORECASTS._frame(wild)
        inside = [name for name, split in manifest["splits"].items() if split["in_sample"]]
        tables = {k: v.assign(in_sample=v["split"].isin(inside)) for k, v in tables.items()}
        scores = _with_new_columns(self._stored["stock_scores"], tables["stock_scores"])
        return tables | {"stock_scores": scores}


def _with_new_columns(stored: pd.DataFrame, again: pd.DataFrame) -> pd.DataFrame:
    """Both have the same rows, in the same order."""
    return stored.assign(**{name: again[name] for name in again if name not in stored})
