"""The tables of a run: those that every run has, and those that its strategies and scores add."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from twopass.contract.tables import Table
from twopass.engine import fit_tables
from twopass.engine.planning.lineup import Entry
from twopass.errors import SettingsError, StrategyError
from twopass.run_folder.standing_tables import STANDING_TABLES, with_standing_columns
from twopass.scoring.built_in import BUILT_IN
from twopass.scoring.leaks import LEAK_SUSPECTS
from twopass.scoring.own import OwnScore


def _by_name(tables: Iterable[Table]) -> dict[str, Table]:
    return {table.name: table for table in tables}


SCORE_TABLES = _by_name(table for scorer in BUILT_IN for table in scorer.tables)
_OF_FITS = _by_name(
    [with_standing_columns(fit_tables.SELECTION), fit_tables.CHOICES, *STANDING_TABLES]
)
TABLES = {
    **SCORE_TABLES,
    **_by_name([LEAK_SUSPECTS, fit_tables.WILD_FORECASTS, fit_tables.FAILURES]),
    **_OF_FITS,
}


def tables_of_fits(entries: Iterable[Entry]) -> dict[str, Table]:
    """The tables that describe fits. Strategies that offer the same name share one table."""
    tables = dict(_OF_FITS)
    for entry in entries:
        for offered in (table._in_run() for table in entry.tables):
            name = offered.name
            known = tables.get(name, offered)
            joins_ours = name == "selection" or (
                name in tables and offered.columns == known.columns
            )
            if name in TABLES and not joins_ours:
                raise StrategyError(
                    f"Strategy {entry.name!r} offers a table {name!r}, and twopass has another of "
                    "that name. Choose a name of your own."
                )
            for column, unit in offered.columns.items():
                if known.columns.get(column, unit) != unit:
                    raise StrategyError(
                        f"Strategy {entry.name!r} gives the column {column!r} of the table "
                        f"{name!r} the unit {unit!r}, but it has {known.columns[column]!r} already."
                    )
            tables[name] = replace(known, columns={**known.columns, **offered.columns})
    return tables


def with_own_scores(tables: Mapping[str, Table], scores: Iterable[OwnScore]) -> dict[str, Table]:
    """These tables and those of the user's scores, which must have names of their own."""
    joined = dict(tables)
    for score in scores:
        for table in score.tables:
            if table.name in joined:
                owner = "twopass" if table.name in TABLES else "a strategy or another score"
                raise SettingsError(
                    f"The score {score.name!r} would write a table {table.name!r}, and {owner} has "
                    "one of that name. Give the score another name."
                )
            joined[table.name] = table
    return joined
