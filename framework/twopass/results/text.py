"""Tables as aligned plain text."""

from collections.abc import Mapping

import pandas as pd


def plain_table(table: pd.DataFrame, formats: Mapping[str, str], *, indent: str = "") -> str:
    """Columns with a format are numbers and align right; an empty one shows as a dash."""
    columns = []
    for name, values in table.items():
        if name in formats:
            cells = [name, *("-" if pd.isna(v) else format(v, f"z{formats[name]}") for v in values)]
            columns.append([cell.rjust(max(map(len, cells))) for cell in cells])
        else:
            cells = [name, *map(str, values)]
            columns.append([cell.ljust(max(map(len, cells))) for cell in cells])
    return "\n".join(indent + "  ".join(row).rstrip() for row in zip(*columns, strict=True))


def counted(n: float, noun: str) -> str:
    return f"{n:,.0f} {noun}{'s' * (round(n) != 1)}"


class Text(str):
    """Text that a prompt or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)
