"""Any table that the report has no view of its own for, such as those that strategies offer."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from twopass.contract.tables import CELL_COLUMNS
from twopass.run_folder.section import Section
from twopass.scoring.exhibit import Column, Exhibit, Topic, heading_of, table

TOPIC = Topic(
    key="other",
    heading="Further tables",
    introduction="What the strategies report of their fits, and the evidence behind any warning.",
)
_ROWS_OF_A_STRATEGY = 30


def other_tables(section: Section, *, apart_from: Collection[str]) -> Iterator[Exhibit]:
    """Each table as its declaration describes it, with the first rows of each strategy."""
    for name, record in section.manifest.tables.items():
        if name in apart_from or not CELL_COLUMNS.keys() <= record.columns.keys():
            continue
        columns = {}
        for column, kind in record.columns.items():
            if column not in ("model", "split", "in_sample"):
                unit = record.units.get(column, "ratio" if kind == "float64" else "text")
                columns[column] = Column.declared(column, unit)
        rows = section.rows(name)
        shown = np.flatnonzero(rows.groupby("strategy").cumcount() < _ROWS_OF_A_STRATEGY)
        note = record.description
        if len(shown) < len(rows):
            note += (
                f" These are the first {_ROWS_OF_A_STRATEGY} rows of each strategy; the CSV file "
                f"has all {len(rows):,}."
            )
        stem = f"table-{name.replace('_', '-')}"
        exhibit = table(stem, heading_of(name), note, rows, columns, folded=True)
        yield replace(exhibit, shown=shown.tolist())
