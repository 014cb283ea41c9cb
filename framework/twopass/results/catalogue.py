"""The tables of a run: those that every run writes, and those that its strategies offer."""

from collections.abc import Iterable
from dataclasses import replace

from twopass.contract.tables import Table
from twopass.engine import fit_tables
from twopass.engine.planning.lineup import Entry
from twopass.errors import StrategyError
from twopass.scoring import score_tables
from twopass.two_pass import tables as two_pass_tables

TABLES: dict[str, Table] = {
    table.name: table
    for table in (
        *score_tables.TABLES,
        *fit_tables.TABLES,
        *(table._in_run() for table in two_pass_tables.TABLES),
    )
}


def tables_of_fits(entries: Iterable[Entry]) -> dict[str, Table]:
    """The tables that describe fits. Strategies that offer the same name share one table."""
    names = (fit_tables.SELECTION, fit_tables.CHOICES, *two_pass_tables.TABLES)
    tables = {table.name: TABLES[table.name] for table in names}
    for entry in entries:
        for offered in (table._in_run() for table in entry.tables):
            name, known = (
                offered.name,
                tables.get(offered.name, replace(offered, in_every_run=False)),
            )
            is_shared = name in tables and (name == "selection" or offered.columns == known.columns)
            if name in TABLES and not is_shared:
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
