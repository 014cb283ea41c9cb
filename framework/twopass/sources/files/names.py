"""How the names of columns and assets are compared."""

import unicodedata
from collections.abc import Iterable


def fold(name: object) -> str:
    """Return a text as it is compared: without case, padding or invisible marks."""
    text = str(name)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split()).casefold()


def identifier(text: str) -> str:
    """Return an asset's label as written, but with one code for each accented letter."""
    return unicodedata.normalize("NFC", text)


def matches(name: str, names: Iterable[str]) -> list[str]:
    """Return those of `names` that equal `name`, or else any that do so in another letter case."""
    names = list(names)
    exact = [other for other in names if other == name]
    return exact or [other for other in names if fold(other) == fold(name)]


def is_among(name: str, *names: str) -> bool:
    """Return whether `name` is one of `names`, in any letter case."""
    return bool(matches(name, names))
