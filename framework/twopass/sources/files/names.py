"""How the names of columns and assets are compared."""

import unicodedata
from collections.abc import Iterable


def fold(name: object) -> str:
    """A name as it is compared: without case, padding or invisible marks."""
    text = str(name)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split()).casefold()


def identifier(text: str) -> str:
    """An asset's label: as written, with one code for each accented letter."""
    return unicodedata.normalize("NFC", text)


def matches(name: str, names: Iterable[str]) -> list[str]:
    """Those of `names` that `name` means: the exact ones, or else any in another letter case."""
    names = list(names)
    return [n for n in names if n == name] or [n for n in names if fold(n) == fold(name)]
