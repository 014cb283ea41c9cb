"""A user's `Score` as a scorer: its tables, its tests, and how the summary and report show it."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.scores import CrossSection, Score
from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.errors import SettingsError, StrategyError
from twopass.plugins.calls import call_measure
from twopass.plugins.plugin import Plugin
from twopass.plugins.registry import describe_options
from twopass.run_folder.forecasts import ScoredCells
from twopass.run_folder.manifest import ScoreRecord
from twopass.run_folder.section import Section, where
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, Topic, heading_of, table
from twopass.scoring.months import UNLISTED_MEAN, Months, StrategyMonths
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.settings import Scoring
from twopass.scoring.statistics.rounding import ROUNDING
from twopass.scoring.statistics.verdicts import (
    PAIR_COLUMNS,
    both_ways,
    judge_pairs,
    unlisted_benchmark,
)
from twopass.storage import redacted_settings

TOPIC = Topic(
    key="own-scores",
    heading="Your own scores",
    introduction="Each is measured month by month on the stocks that all strategies forecast, and "
    "then averaged over the months.",
)
_ADDED_COLUMNS = (*CELL_COLUMNS, "time", "n_months", "in_sample")
_NOT_NUMBERS = ("text", "flag")


class OwnScore(Scorer):
    """One of the user's scores, under its name in the run."""

    topic = TOPIC

    def __init__(self, scoring: Scoring, name: str, score: Score) -> None:
        super().__init__(scoring)
        _check_declaration(name, score)
        self.name = name
        self.plugin = Plugin(score)
        self._columns = dict(score.columns)
        self._better = score.better
        self._characteristics = tuple(score.characteristics)
        docstring = inspect.cleandoc(type(score).__doc__ or "")
        self._description = docstring.partition("\n")[0] or "A score of your own."
        self.tables = list(self._declarations())

    def record(self) -> ScoreRecord:
        """What the manifest says of it."""
        score = self.plugin.strategy
        return ScoreRecord.model_validate(
            {
                "class": type(score).__qualname__,
                "options": redacted_settings(describe_options(score)),
                "code": self.plugin.digest[:16],
                "description": self._description,
                "columns": self._columns,
                "better": self._better,
                "tables": [declared.name for declared in self.tables],
            }
        )

    def characteristics(self) -> Sequence[str]:
        return self._characteristics

    def extra_entrants(self, cells: ScoredCells) -> Sequence[str]:
        return [UNLISTED_MEAN] if self._better and not cells.in_sample else []

    def measure(self, months: StrategyMonths) -> Monthly:
        shared = months.shared
        figures = {name: np.full(len(shared), np.nan) for name in self._columns}
        for row, known in shared.once(self._known_in_each_month).items():
            month = CrossSection(forecast=months.forecast[row, shared.scored[row]], **known)
            # A new copy each month, so that no result depends on how the months were batched.
            with self.plugin.running() as score:
                try:
                    measured = call_measure(score, month)
                except StrategyError as error:
                    raise StrategyError(f"in {month.time}, {error}") from error
            for name, value in measured.items():
                figures[name][row] = value
        return figures

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        means, monthly, *comparisons = self.tables
        listed = [item for item in measured.each() if item[1] != UNLISTED_MEAN]
        tables = {
            means.name: means.from_rows(
                cells.label(strategy) | _means(figures) for cells, strategy, figures in listed
            ),
            monthly.name: monthly.from_parts(
                {**cells.label(strategy), "time": cells.stored.months, **figures}
                for cells, strategy, figures in listed
            ),
        }
        for declared in comparisons:
            tables[declared.name] = declared.from_rows(
                row
                for cells, figures in measured.figures.items()
                if not cells.in_sample
                for row in self._tests(cells, figures, _name_of_mean(cells, measured))
            )
        return tables

    def _declarations(self) -> Iterator[Table]:
        # A mean of counts is no whole number, and a month may be left out.
        units = {name: "ratio" if unit == "count" else unit for name, unit in self._columns.items()}
        yield Table(
            name=self.name,
            description=self._description,
            columns={**CELL_COLUMNS, "n_months": "count", **units},
        )
        yield Table(
            name=f"{self.name}_monthly",
            description=f"One month of the score {self.name}.",
            columns={**CELL_COLUMNS, "time": "text", **units},
        )
        if self._better:
            unit = next(iter(units.values()))
            yield Table(
                name=f"{self.name}_comparisons",
                description=f"The verdict on an ordered pair of strategies, by {self.name}.",
                columns={**CELL_COLUMNS, "against": "text", **PAIR_COLUMNS}
                | {"mean_difference": unit, "detectable": unit},
            )

    def _known_in_each_month(self, months: Months) -> dict[int, dict[str, Any]]:
        """For each month with stocks to score, all of its `CrossSection` but the forecast."""
        stored = months.cells.stored
        assets = stored.assets()[months.listed]
        market_cap = months.read("market_cap")
        category = months.read("category")
        if category is not None:
            labels = np.array([*stored.categories, ""], dtype=object)
            category = labels[np.nan_to_num(category, nan=-1).astype(int)]
        characteristics = {name: months.characteristic(name) for name in self._characteristics}
        known = {}
        for row in range(months.n_before, len(months)):
            if (scored := months.scored[row]).any():
                known[row] = {
                    "time": np.datetime64(stored.months[months.rows][row], "M"),
                    "assets": assets[scored],
                    "returns": months.realized[row, scored],
                    "historical_mean": float(months.cells.historical_mean[months.rows][row]),
                    "market_cap": None if market_cap is None else market_cap[row, scored],
                    "category": None if category is None else category[row, scored],
                    "characteristics": MappingProxyType(
                        {name: values[row, scored] for name, values in characteristics.items()}
                    ),
                }
        return known

    def _tests(
        self, cells: ScoredCells, figures: Mapping[str, Monthly], name_of_mean: str
    ) -> Iterator[dict]:
        """The verdict on each ordered pair, with the historical mean as the benchmark."""
        column = next(iter(self._columns))
        sign = -1 if self._better == "higher" else 1
        losses = {
            name: sign * own[column]
            for name, own in figures.items()
            if not np.isnan(own[column]).all()
        }
        benchmark = None
        if (of_mean := losses.pop(UNLISTED_MEAN, None)) is not None:
            benchmark = name_of_mean
            listed = losses.get(benchmark, of_mean)
            # Forecasts can be the mean's but for rounding, and yet rank the stocks.
            if not np.allclose(listed, of_mean, rtol=ROUNDING, atol=0, equal_nan=True):
                benchmark = unlisted_benchmark(cells.strategies)
            losses.setdefault(benchmark, of_mean)
        for test in both_ways(judge_pairs(losses, benchmark), list(losses)):
            yield {**vars(test), **cells.label(test.strategy), "loss": column}


def own_exhibits(section: Section) -> Iterator[Exhibit]:
    """Each own score's means, with any verdict against the benchmark, and then all its tests."""
    for name, record in section.manifest.scores.items():
        stem = f"score-{name.replace('_', '-')}"
        rows = section.rows(name)
        columns = STRATEGY | {"n_months": Column("Months", ".0f", "n_months")}
        for column in record.columns:
            columns[column] = Column.declared(column, section.manifest.tables[name].units[column])
        if record.better is None:
            yield table(stem, heading_of(name), record.description, rows, columns)
            continue
        tests = section.rows(f"{name}_comparisons")
        tests = tests.assign(said=[f"{t.verdict} {t.basis}".strip() for t in tests.itertuples()])
        against_mean = tests[tests["benchmark"] == "against"].set_index("strategy")["said"]
        if len(against_mean):
            rows = rows.assign(_said=rows["strategy"].map(against_mean))
            columns["_said"] = Column("Against the historical mean")
        note = f"{record.description} A {record.better} {next(iter(record.columns))} is better."
        if not len(against_mean) and not section.in_sample:
            note += " The historical mean has no value of it, so nothing is tested against that."
        yield table(stem, heading_of(name), note, rows, columns)
        yield _tests_exhibit(stem, name, tests)


def _name_of_mean(cells: ScoredCells, measured: Measured) -> str:
    """What the run's own verdict calls the historical mean, which a user may have renamed."""
    tests = measured.tables["timing_comparisons"]
    tests = where(tests, model=cells.model, split=cells.split, benchmark="against")
    return str(tests["against"].iloc[0]) if len(tests) else cells.strategies[0]


def _tests_exhibit(stem: str, name: str, tests: pd.DataFrame) -> Exhibit:
    columns = STRATEGY | {
        "against": Column("Against"),
        "mean_difference": Column("Mean advantage", ".4g", "mean_difference"),
        "statistic": Column("t-statistic", ".2f", "statistic"),
        "months_won": Column("Months won (%)", ".0%", "months_won"),
        "detectable": Column("Detectable gap", ".4g", "detectable"),
        "said": Column("Verdict"),
    }
    note = "Each pair stands once, with the strategy that is ahead on average first."
    ahead = tests[tests["mean_difference"] > 0]
    return table(f"{stem}--tests", f"Tests: {name}", note, ahead, columns, folded=True).capped()


def _means(figures: Monthly) -> dict[str, Any]:
    """Each column's mean over the months that have it. `n_months` counts the first column's."""
    means = {name: pd.Series(values).mean() for name, values in figures.items()}
    return {"n_months": int(np.count_nonzero(~np.isnan(next(iter(figures.values()))))), **means}


def _check_declaration(name: str, score: Score) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]{0,47}", name):
        raise SettingsError(
            f"A score's name is also that of its files, so {name!r} will not do. Use up to 48 "
            "lower-case letters, digits and underscores, and begin with a letter."
        )
    columns = score.columns
    is_table = isinstance(columns, Mapping) and len(columns) > 0
    if not is_table or not all(isinstance(text, str) for pair in columns.items() for text in pair):
        raise StrategyError(
            f'The columns of the score {name!r} must map names to units, as in {{"hits": "ratio"}}.'
        )
    for column, unit in columns.items():
        if column in _ADDED_COLUMNS:
            raise StrategyError(
                f"The score {name!r} cannot have a column {column!r}: twopass adds it."
            )
        if unit in _NOT_NUMBERS:
            raise StrategyError(
                f"The score {name!r} gives the column {column!r} the unit {unit!r}, but a score "
                'is averaged over the months. Measure a number, with a unit such as "ratio".'
            )
    if score.better not in (None, "higher", "lower"):
        raise StrategyError(
            f'`better` of the score {name!r} must be "higher" or "lower", not {score.better!r}.'
        )
