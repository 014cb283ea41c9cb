"""Numbers with either decimal mark, thousands separators and percent signs."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twopass.sources.files.names import fold

MISSING_WORDS = ("", ".", "na", "n/a", "#n/a", "#na", "<na>", "nan", "null", "none")
# In lower case: #DIV/0!, #NAME? and their translations, and what Bloomberg, LibreOffice and
# Datastream write for a failure.
SPREADSHEET_ERROR = (
    r"^(#[^#]{2,20}[!?]|#n/?[vdb]|#n/a( .*)?|#getting_data|err:5[0-9][0-9]|#error|[$]{2}er.*)$"
)
_MULTIPLES = {"k": 1e3, "m": 1e6, "b": 1e9, "t": 1e12, "万": 1e4, "亿": 1e8}
_ABBREVIATED = f"(?i)^(.*[0-9]) ?[{''.join(_MULTIPLES)}]$"
_RATIO = re.compile(r"(\d*[.]?\d+) ?(?::|/|-? ?for ?-?) ?(\d*[.]?\d*[1-9]\d*)")
_SURELY_POINT = re.compile(r"-?[0-9]+[.]([0-9]{1,2}|[0-9]{4,})")
_GROUPING = "[ '\u00a0\u202f\u2009\u2019]"


class BadCell(Exception):
    """The error for a cell that cannot be read.

    The caller knows the file and the column, and makes the message. `problem` continues its
    sentence, and `key` is the recipe's key that would mend it.
    """

    def __init__(self, cell: object, problem: str, key: str | None = None) -> None:
        self.cell = cell
        self.problem = problem
        self.key = key


class DecimalEvidence(NamedTuple):
    """The decimal `mark` that some cells prove, or else a cell that is `ambiguous` without it."""

    mark: str | None = None
    ambiguous: str | None = None


class ParsedNumbers(NamedTuple):
    """The `values` as written, and a mask of those with a percent sign, or None if none has one."""

    values: np.ndarray
    has_percent_sign: np.ndarray | None = None


def _thousands_separator(mark: str) -> str:
    return "," if mark == "." else "."


def _pattern(mark: str) -> str:
    """Return the regular expression of a number that has this decimal mark."""
    point = f"[{mark}]"
    thousands = f"[{_thousands_separator(mark)}]"
    grouped = f"[1-9][0-9]{{0,2}}(?:(?:{thousands}|{_GROUPING})[0-9]{{3}})+"
    digits = f"(?:(?:{grouped}|[0-9]+)(?:{point}[0-9]*)?|{point}[0-9]+)"
    return f"^[-+]?{digits}(?:[eE][-+]?[0-9]+)?$"


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type))


def is_compound(cells: pa.Array) -> bool:
    """Return whether the cells are lists, records or of an extension type."""
    return pa.types.is_nested(cells.type) or isinstance(cells.type, pa.BaseExtensionType)


def is_blank(text: str) -> bool:
    """Return whether a cell is empty, or holds a mark of a missing value or of an error."""
    text = fold(text)
    return text in MISSING_WORDS or bool(re.match(SPREADSHEET_ERROR, text))


def count_errors(cells: pa.Array) -> int:
    """Count the cells that hold a spreadsheet's error, such as #DIV/0!."""
    return int(_is_error(pc.utf8_trim_whitespace(cells)).true_count) if is_text(cells) else 0


def _is_error(cells: pa.Array) -> pa.Array:
    # Few files have any, and the plain search is ten times as fast as the pattern.
    marked = pc.or_(pc.starts_with(cells, "#"), pc.starts_with(cells, "Err:"))
    marked = pc.or_(marked, pc.starts_with(cells, "$$"))
    if not marked.true_count:
        return marked
    return pc.match_substring_regex(cells, SPREADSHEET_ERROR, ignore_case=True)


def plain_cells(cells: pa.Array) -> pa.Array:
    """Return the cells without a dictionary, and any text as Arrow's ordinary strings."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if str(cells.type) in ("large_string", "string_view", "binary", "large_binary", "null"):
        return cells.cast(pa.string())
    return cells


def proves_point(cells: pa.Array) -> bool:
    """Return whether the first cells have no comma, and a point that cannot group thousands."""
    first = [cell for cell in cells[:20].to_pylist() if cell]
    return "," not in "".join(first) and any(map(_SURELY_POINT.fullmatch, first))


def decimal_evidence(cells: pa.Array) -> DecimalEvidence:
    """Find what the cells show about the decimal mark. If they disagree, most win."""
    cells = _bare(pc.utf8_trim_whitespace(cells.drop_null()))
    cells = cells.filter(pc.match_substring_regex(cells, "[.,]"))
    with_point = pc.match_substring_regex(cells, _pattern("."))
    with_comma = pc.match_substring_regex(cells, _pattern(","))
    both = cells.filter(pc.and_(with_point, with_comma))
    points = with_point.true_count - len(both)
    commas = with_comma.true_count - len(both)
    if points or commas:
        return DecimalEvidence(mark="." if points >= commas else ",")
    return DecimalEvidence(ambiguous=both[0].as_py() if len(both) else None)


def is_mostly_words(cells: pa.Array) -> bool:
    """Return whether the cells are no column of numbers, even of one with a few stray words."""
    if not is_text(cells):
        return bool(pa.types.is_temporal(cells.type)) or is_compound(cells)
    is_number = _distinct_are_numbers(cells)
    return bool(is_number.false_count > is_number.true_count)


def is_mostly_numbers(cells: pa.Array) -> bool:
    """Return whether the cells are text, and most of its different values are numbers."""
    if not is_text(cells):
        return False
    is_number = _distinct_are_numbers(cells)
    return bool(is_number.true_count > is_number.false_count)


def _distinct_are_numbers(cells: pa.Array) -> pa.BooleanArray:
    """Return for each different text, but for the marks of missing values, if it is a number."""
    distinct = pc.utf8_trim_whitespace(cells.drop_null()).unique()
    distinct = distinct.filter(
        pc.invert(pc.is_in(pc.utf8_lower(distinct), pa.array(MISSING_WORDS)))
    )
    return pc.match_substring_regex(_bare(distinct), f"{_pattern('.')}|{_pattern(',')}")


def parse_numbers(
    cells: pa.Array, *, mark: str, missing: Sequence[str | float] = (), letters: bool = False
) -> ParsedNumbers:
    """Read cells as numbers with the decimal `mark`, or raise `BadCell`.

    With `letters`, a single letter is a code for a missing value, as in CRSP and SAS.
    """
    has_percent_sign = None
    if is_text(cells):
        words = [word.strip().lower() for word in missing if isinstance(word, str)]
        values = None if words else _cast(cells, mark)
        if values is None:
            values, has_percent_sign = _parse_text(cells, mark, [*MISSING_WORDS, *words], letters)
    elif pa.types.is_temporal(cells.type) or is_compound(cells):
        raise BadCell(str(cells[0]), "which is not a number")
    else:
        values = _to_numpy(cells.cast(pa.float64(), safe=False))
    for code in missing:
        if not isinstance(code, str):
            # Stata keeps -99.99 in single precision.
            values[np.abs(values - code) <= 1e-7 * abs(code)] = np.nan
    return ParsedNumbers(values, has_percent_sign)


def without_multiples(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Take the K, M or B off counts such as 1.2M, and return what each is to be multiplied by.

    A dash, which stands for no count, becomes an empty cell.
    """
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.match_substring_regex(cells, "^[-\u2013\u2014]+$"), None, cells)
    is_abbreviated = pc.match_substring_regex(cells, _ABBREVIATED)
    letters = pc.if_else(is_abbreviated, pc.utf8_lower(pc.utf8_slice_codeunits(cells, -1)), None)
    multiples = pa.array(_MULTIPLES.values()).take(pc.index_in(letters, pa.array(list(_MULTIPLES))))
    return pc.replace_substring_regex(cells, _ABBREVIATED, r"\1"), _to_numpy(multiples.fill_null(1))


def parse_leniently(
    cells: pa.Array, *, mark: str, missing: Sequence[str | float], ratios: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Read the cells that are numbers, and return a mask of the others, which become missing.

    With `ratios`, 3:2, 3/2 and 3-for-2 are numbers too.
    """
    if not is_text(cells):
        return np.full(len(cells), np.nan), cells.is_valid().to_numpy(zero_copy_only=False)
    cells = pc.utf8_trim_whitespace(cells)
    is_number = pc.match_substring_regex(_bare(cells), _pattern(mark)).fill_null(False)
    is_number = pc.and_(is_number, pc.invert(pc.match_substring(cells, "%")).fill_null(False))
    values = parse_numbers(pc.if_else(is_number, cells, None), mark=mark, missing=missing).values
    is_unread = np.zeros(len(cells), bool)
    words = {*MISSING_WORDS, *(str(word).strip().lower() for word in missing)}
    for row in np.flatnonzero(~is_number.to_numpy(zero_copy_only=False)):
        text = (cells[row].as_py() or "").lower()
        if ratios and (ratio := _RATIO.fullmatch(text)):
            values[row] = float(ratio[1]) / float(ratio[2])
        else:
            is_unread[row] = text not in words
    return values, is_unread


def _to_numpy(numbers: pa.Array) -> np.ndarray:
    return numbers.to_numpy(zero_copy_only=False, writable=True)


def _cast(cells: pa.Array, mark: str) -> np.ndarray | None:
    """Convert the cells quickly if every one is a bare number, and otherwise return None."""
    if mark == ",":
        if pc.match_substring(cells, ".").true_count:
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        # A cast that fails is slow, so a few cells go first.
        cells[:200].cast(pa.float64())
        return _to_numpy(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _bare(cells: pa.Array) -> pa.Array:
    """Return the cells without currency and percent signs, and with every minus in front."""
    cells = pc.replace_substring_regex(cells, "^'|[$€£][ \u00a0]?|[ \u00a0\u202f]?[%€]$", "")
    cells = pc.replace_substring_regex(cells, r"^\((.*?)%?\)$|^([0-9].*)-$", r"-\1\2")
    return pc.replace_substring_regex(cells, "^[\u2212\u2013]", "-")


def _parse_text(cells: pa.Array, mark: str, words: list[str], letters: bool) -> ParsedNumbers:
    """Read text that is more than bare numbers. The `words` mark missing values."""
    cells = pc.utf8_trim_whitespace(cells)
    absent = pc.or_(pc.is_in(pc.utf8_lower(cells), pa.array(words)), _is_error(cells))
    if letters:
        absent = pc.or_(absent, pc.match_substring_regex(cells, "^[.]?[A-Za-z]$"))
    cells = pc.if_else(absent, None, cells)
    if (values := _cast(cells, mark)) is not None:
        return ParsedNumbers(values)
    bare = _bare(cells)
    valid = pc.match_substring_regex(bare, f"{_pattern(mark)}|^[-+]?(?i:inf|infinity)$")
    if valid.false_count:
        cell = cells.filter(pc.invert(valid))[0].as_py()
        if decimal_evidence(pa.array([cell])).mark:
            problem = f"but the file's decimal mark is taken to be {mark!r}. If that is wrong"
            raise BadCell(cell, problem, "decimal")
        if re.match(_ABBREVIATED, cell):
            raise BadCell(
                cell, "which is not a number. Only volumes of prices may end in K, M or B"
            )
        raise BadCell(cell, "which is not a number. If it marks a missing value", "missing")
    bare = pc.replace_substring_regex(bare, f"{_GROUPING}|[{_thousands_separator(mark)}]", "")
    has_percent_sign = pc.match_substring(cells, "%").fill_null(False)
    values = _to_numpy(pc.replace_substring(bare, ",", ".").cast(pa.float64()))
    if not has_percent_sign.true_count:
        return ParsedNumbers(values)
    return ParsedNumbers(values, has_percent_sign.to_numpy(zero_copy_only=False))
