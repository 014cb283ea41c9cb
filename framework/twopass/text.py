"""Tables, counts, shares and lists of names as plain text."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd


def plain_table(table: pd.DataFrame, formats: Mapping[str, str], *, indent: str = "") -> str:
    """A table as aligned text. Columns with a format are numbers, and a missing one is a dash."""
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
    """A rounded count with its noun, as in "1 month" or "1,200 months"."""
    return f"1 {noun}" if round(n) == 1 else f"{n:,.0f} {noun}s"


def percent(share: float, decimals: int = 2) -> str:
    """A share in percent. Huge ones lose their decimals, and tiny ones keep a digit."""
    value = 100 * share
    if abs(value) >= 1e7:
        return f"{value:.1e}%"
    if 1e-7 < abs(value) < 0.5 * 10**-decimals:
        return f"{np.format_float_positional(value, 1, fractional=False, trim='-')}%"
    return f"{value:z,.{0 if abs(value) >= 100 else decimals}f}%"


def listed(names: Sequence[str], most: int = 4) -> str:
    """Names as a phrase: "a, b and c", or "a, b, c and 5 others"."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


class Text(str):
    """Text that a prompt or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)
