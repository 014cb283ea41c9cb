"""The two-pass tables and columns that every run has, whichever strategies it lists.

Releases 1.0 and 1.1 always wrote them, so programs may read them from any run. Their rows come
from the strategies that offer them, like those of any other table.
"""

from dataclasses import replace

from twopass.contract.tables import Table
from twopass.two_pass import tables as two_pass_tables

STANDING_TABLES = tuple(table._in_run() for table in two_pass_tables.TABLES)


def with_standing_columns(selection: Table) -> Table:
    """The table `selection` with the two-pass columns in their places."""
    offered = two_pass_tables.SELECTION.columns
    shares = {name: offered[name] for name in two_pass_tables.SHARES}
    columns: dict[str, str] = {}
    for name, unit in selection.columns.items():
        if name == "seconds":
            columns |= offered
        columns[name] = unit
        if name == "n_kept":
            columns |= shares
    return replace(selection, columns=columns)
