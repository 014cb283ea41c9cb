"""Any table that the report has no view of its own for, such as those that strategies offer."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from twopass.report.exhibit import Exhibit, heading_of, table
from twopass.report.section import Section
from twopass.scoring.portfolio.metrics import CELL

_FORMATS = {"text": "", "flag": "", "count": ".0f", "return": ".3%", "percent": ".1f"}
_UNITS = {
    "return": " (% a month)",
    "percent": " (%)",
    "text": "",
    "flag": "",
    "count": "",
    "ratio": "",
}
_ROWS_OF_A_STRATEGY = 30


def other_tables(section: Section, *, apart_from: Collection[str]) -> Iterator[Exhibit]:
    """Each table as its declaration describes it, with the first rows of each strategy."""
    for name, entry in section.run.manifest["tables"].items():
        if name in apart_from or not {*CELL} <= {*entry["columns"]}:
            continue
        rows, units = section.rows(name), entry.get("units", {})
        columns = {}
        for column, kind in entry["columns"].items():
            if column not in ("model", "split", "in_sample"):
                unit = units.get(column, "ratio" if kind == "float64" else "text")
                heading = heading_of(column) + _UNITS.get(unit, f" ({unit})")
                columns[column] = heading, _FORMATS.get(unit, ".4g"), column
        shown = np.flatnonzero(rows.groupby("strategy").cumcount() < _ROWS_OF_A_STRATEGY)
        note = entry.get("description", "")
        if len(shown) < len(rows):
            note += (
                f" These are the first {_ROWS_OF_A_STRATEGY} rows of each strategy; the CSV file "
                f"has all {len(rows):,}."
            )
        exhibit = table(
            f"table-{name.replace('_', '-')}", heading_of(name), note, rows, columns, True
        )
        yield replace(exhibit, shown=shown.tolist())
