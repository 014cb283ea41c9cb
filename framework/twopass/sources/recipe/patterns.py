"""The columns that a recipe takes by pattern, as far as their names can settle it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from twopass.errors import SettingsError, suggest
from twopass.sources.files.names import fold, is_among
from twopass.sources.readers.base import Reader
from twopass.sources.readers.rows import Column
from twopass.sources.recipe.keys import Columns
from twopass.sources.wording import first_few

# Why a pattern passes a column over, as the audit says it.
IDENTIFIER = "an identifier or a code"
DATE = "a date"
RETURN = "a return"
LATER_RETURN = "a later month's return"
TEXT = "text"
COMMON = "the same for all assets"
ALWAYS_MISSING = "always missing"
DESCRIBES_ROW = "a description of the row"
USED_BY_NAME = "used by name"
SKIPPED = "in columns.skip"

# Each expression must match a whole name, in lower case and with _ between its words.
_REASON_BY_NAME = {
    r"l?perm(no|co)|gvkey|l?iid|n?cusip\d?|isin|sedol|cik|ticker|tic|symbol|code|stkcd|secid"
    r"|(.*_)?id|index|unnamed_\d+|index_level_\d+|level_\d+"
    r"|h?sic(cd|h|\d)?|naicsh?\d?|gics\d?|gsector|ggroup|gind|gsubind|ffi?\d+|industry|sector"
    r"|(crsp_)?(h?exchcd|hexcd|shrcd)|(comp_)?(tpci|exchg)|dlstcd": IDENTIFIER,
    r"(.*_)?date|date_.*|datadate|jdate|eom|rdq|yyyy(mm(dd)?)?|yy|mm|ym|f?year|month|quarter|day"
    r"|time|timestamp|period|time_avail_m|dldte"
    r"|(.*_|dlst|dlp|delisting|name|nameen|link|.*beg|.*end|.*cal)?dt": DATE,
    r"(.*_)?((lead|ahead)\d*[dwmqy]?|next|future)(_.*)?"
    r"|(.*_)?(fwd|forward|lead|next|future)_?x?ret.*|x?ret.*_(fwd|forward).*": LATER_RETURN,
    r"(mth|dl|ex|x)?retx?|returns?|ret_(exc|excess|local|adj)|excess_ret(urn)?": RETURN,
}


@dataclass
class Selection:
    """What the patterns came to.

    Attributes:
        taken: The columns that become characteristics, by their labels in the panel.
        passed_over: The reason for each other column that a pattern matches.
    """

    taken: dict[str, Column] = field(default_factory=dict)
    passed_over: dict[Column, str] = field(default_factory=dict)

    def pass_over(self, label: str, reason: str) -> None:
        """Give up a column that was taken, now that its values are known."""
        self.passed_over[self.taken.pop(label)] = reason

    def refuse_if_empty(self) -> None:
        """Raise an error if the patterns match columns, but take none of them."""
        if self.passed_over and not self.taken:
            reasons = [f"{column} is {reason}" for column, reason in self.passed_over.items()]
            raise SettingsError(
                f"columns.take takes no column: {first_few(reasons, 10)}. To use a column that a "
                "pattern passes over, name it in characteristics."
            )


def select_columns(
    keys: Columns,
    readers: Mapping[str, Reader],
    reserved: Mapping[Column, str],
    used_labels: set[str],
) -> Selection:
    """Return the columns that the patterns take, in the order of the patterns and the files.

    `reserved` gives the reason for each column that has another part in the recipe, and
    `used_labels` are the names of the characteristics that it defines itself.
    """
    matched = [column for text in keys.take for column in _matching(text, "take", readers)]
    skipped = {column for text in keys.skip for column in _matching(text, "skip", readers)}
    selection = Selection()
    for column in dict.fromkeys(matched):
        reason = reserved.get(column) or _reason_by_name(column, readers[column.source])
        if column in skipped:
            reason = SKIPPED
        elif reason is None and column.name in used_labels:
            reason = USED_BY_NAME
        if reason is not None:
            selection.passed_over[column] = reason
        elif column.name in selection.taken:
            selection.taken[str(column)] = column
        else:
            selection.taken[column.name] = column
    selection.refuse_if_empty()
    return selection


def _matching(text: str, key: str, readers: Mapping[str, Reader]) -> list[Column]:
    """Return the columns that one pattern matches, and refuse a pattern that matches none."""
    source, _, pattern = text.partition(".")
    if source in readers and pattern:
        sources = [source]
    else:
        sources = list(readers)
        pattern = text
    sources = [name for name in sources if readers[name].allows_patterns()]
    if not sources:
        raise SettingsError(
            f"columns.{key}: {text!r} needs a long table, with a row for each asset and month, of "
            "the kind table, osap, gkx, jkp or fnw. Name other columns in characteristics."
        )
    columns = [Column(source, name) for source in sources for name in readers[source].names()]
    # A name may itself hold brackets, which a pattern would take for a set of letters.
    found = [
        column
        for column in columns
        if fold(column.name) == fold(pattern) or fnmatchcase(fold(column.name), fold(pattern))
    ]
    if not found:
        hint = suggest(pattern, [column.name for column in columns])
        raise SettingsError(
            f"columns.{key}: {text!r} matches no column of {' or '.join(sources)}. In a pattern, * "
            f"stands for any text and ? for one character. {hint}"
        )
    return found


def _reason_by_name(column: Column, reader: Reader) -> str | None:
    """Return why a column's name rules it out, or None if it does not."""
    if reader.lead(column.name):
        return LATER_RETURN
    words = re.sub(r"[\W_]+", "_", fold(column.name)).strip("_")
    for expression, reason in _REASON_BY_NAME.items():
        if re.fullmatch(expression, words):
            return reason
    if is_among(column.name, reader.source.asset or ""):
        return IDENTIFIER
    return DESCRIBES_ROW if is_among(column.name, *reader.descriptive_columns()) else None
