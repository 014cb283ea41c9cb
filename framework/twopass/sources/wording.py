"""How messages and audits spell lists and counts."""

from collections.abc import Sequence


def first_few(items: Sequence[str], most: int = 5, separator: str = "; ") -> str:
    """Join the first few items, and say how many more there are."""
    shown = list(items[:most])
    if len(items) > most:
        shown.append(f"and {len(items) - most:,} more")
    return separator.join(shown)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 month" or "3 months"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
