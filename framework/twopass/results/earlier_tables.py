"""The tables that a run of release 1.0 lacks, computed from its stored forecasts."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from twopass.compute.runner import active_runner
from twopass.engine.fit_tables import WILD_FORECASTS
from twopass.engine.forecasting.totals import WILD_LISTED
from twopass.results.catalogue import SCORE_TABLES
from twopass.run_folder.earlier_releases import TABLES_OF_1_0
from twopass.run_folder.finished import FinishedForecasts
from twopass.run_folder.forecasts import WILD, ScoredCells
from twopass.run_folder.section import Tables
from twopass.scoring.built_in import BUILT_IN
from twopass.scoring.settings import Scoring
from twopass.scoring.stage import run_scorers

_WITH_NEW_COLUMNS = ("sorts", "stock_scores")
_COMPUTED = {*SCORE_TABLES, WILD_FORECASTS.name} - set(TABLES_OF_1_0)


class CompletedTables(Mapping[str, pd.DataFrame]):
    """The stored tables of a run of release 1.0, with the scores that came later.

    Those are computed on first use, and the folder is left as it is. Stored values are kept.
    """

    def __init__(self, stored: Tables, forecasts: FinishedForecasts) -> None:
        self._stored = stored
        self._forecasts = forecasts

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name in _COMPUTED:
            return self._scored_again[name]
        if name in _WITH_NEW_COLUMNS:  # both have the same rows, in the same order
            stored = self._stored[name]
            again = self._scored_again[name]
            return stored.assign(**{key: again[key] for key in again if key not in stored})
        return self._stored[name]

    def __contains__(self, name: object) -> bool:
        return name in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    @cached_property
    def _scored_again(self) -> dict[str, pd.DataFrame]:
        forecasts = self._forecasts
        manifest = forecasts.manifest
        forecasts.folder.check_unchanged(manifest)
        scorers = [scorer(Scoring(**manifest.scoring)) for scorer in BUILT_IN]
        tables = run_scorers(forecasts, scorers, active_runner()).tables
        tables[WILD_FORECASTS.name] = wild_forecasts(forecasts)
        return {name: manifest.with_in_sample(rows) for name, rows in tables.items()}


def wild_forecasts(forecasts: FinishedForecasts) -> pd.DataFrame:
    """The table of that name for a run that did not record it, and so without the terms."""
    return WILD_FORECASTS.from_rows(
        cells.label(strategy) | row
        for cells in forecasts.sections
        for strategy in cells.strategies
        for row in _largest_forecasts(cells, strategy)
    )


def _largest_forecasts(cells: ScoredCells, strategy: str) -> Iterator[dict[str, Any]]:
    stored = cells.stored
    n_wild = 0
    n_forecasts = 0
    largest = np.zeros(stored.n_assets)
    when = np.zeros(stored.n_assets, dtype=int)
    for rows in stored.batches():
        forecast = cells.forecast(strategy, rows)
        n_forecasts += int((~np.isnan(forecast)).sum())
        n_wild += int((np.abs(forecast) > WILD).sum())
        month = np.abs(np.nan_to_num(forecast)).argmax(axis=0)
        values = forecast[month, np.arange(stored.n_assets)]
        larger = np.abs(values) > np.abs(largest)
        largest[larger] = values[larger]
        when[larger] = rows.start + month[larger]
    assets = stored.assets()
    for asset in np.argsort(-np.abs(largest))[:WILD_LISTED]:
        if abs(largest[asset]) > WILD:
            yield {
                "time": stored.months[when[asset]],
                "asset": assets[asset],
                "forecast": largest[asset],
                "term": "",
                "term_value": np.nan,
                "n_wild": n_wild,
                "n_forecasts": n_forecasts,
            }
