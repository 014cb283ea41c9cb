"""French's blocks, in each form that his files take."""

import csv
import random

import numpy as np
import openpyxl
import pytest

from tests.sources.helpers import MONTHS, RF, assert_same_panel, at, build, recipe, write
from twopass.errors import DataError, SettingsError, TwopassError
from twopass.sources.files.french_blocks import parse_blocks

NAMES = ["Lo 30", "SMALL HiBM"]
SOURCE = 'kind = "french-portfolios"\nfile = "t.csv"\n'
TOP = 'characteristics = ["size", "beme", "firms"]\nlisted = "always"'


def portfolio_file(aligned=False):
    """Each value tells its month or year, and the second portfolio lacks its first return."""

    def line(first, cells):
        return (
            f"{first:>6}"
            + ("" if aligned else ",")
            + ("" if aligned else ",").join(f"{c:>12}" for c in cells)
        )

    def block(title, rows):
        header = line("", NAMES) if aligned else ",".join(["", *NAMES])
        return [
            "",
            *title,
            header,
            *(line(stamp, [f"{v:.2f}" for v in row]) for stamp, row in rows),
        ]

    def monthly(scale):
        return [(m.strftime("%Y%m"), [m.month * scale, -m.month * scale]) for m in MONTHS[:30]]

    annual = [(year, [year - 1900, 0.5]) for year in (1962, 1963, 1964, 1965)]
    returns = [("196301", [1, -99.99]), *monthly(1)[1:]]
    lines = [
        "This file was made up, using the 202602 database.",
        "Missing data are -99.99 or -999.",
    ]
    lines += block(["  Average Value Weighted Returns -- Monthly"], returns)
    lines += block(["  Average Equal Weighted Returns -- Monthly"], monthly(2))
    lines += block(["  Average Value Weighted Returns -- Annual"], annual)
    lines += block(["  Number of Firms in Portfolios"], monthly(10))
    lines += block(["  Average Market Cap"], monthly(1000))
    formed = "  For portfolios formed in June of year t"
    lines += block([formed, "  Value-Weighted Average of BE/ME"], annual)
    lines += block([formed, "  Value Weight Average of BE_FYt-1/ME_June t, as:"], monthly(3))
    return "\r\n".join([*lines, "", "Copyright 2026 Nobody"])


def portfolios(folder, text=None, source=SOURCE, top=TOP, returns="ret"):
    if text is not None:
        write(folder / "t.csv", text)
    return build(folder, recipe(folder, source, top, f'formula = "{returns}"'))


def test_blocks_become_returns_and_characteristics(tmp_path):
    panel = portfolios(tmp_path, portfolio_file())
    assert list(panel["asset"].values) == NAMES
    assert np.isnan(at(panel, "returns", "SMALL HiBM", "1963-01"))
    march = [at(panel, name, "Lo 30", "1963-03") for name in ("returns", "size", "firms")]
    assert march == pytest.approx([0.03 - RF, 3000, 20])
    assert [at(panel, "beme", "Lo 30", month) for month in ("1964-06", "1964-07")] == [63, 64]


def test_any_block_by_its_title(tmp_path):
    source = SOURCE + 'blocks = { june = "BE_FYt-1/ME_June", year = "weighted returns -- annual" }'
    top = 'characteristics = ["june", "year"]'
    panel = portfolios(tmp_path, portfolio_file(), source, top, "ret_equal")
    assert at(panel, "returns", "Lo 30", "1963-03") == pytest.approx(0.06 - RF)
    assert at(panel, "june", "Lo 30", "1963-03") == 9
    assert [at(panel, "year", "Lo 30", month) for month in ("1963-12", "1964-01")] == [0.62, 0.63]
    with pytest.raises(DataError, match="is annual"):
        portfolios(tmp_path, source=source, returns="year")
    with pytest.raises(DataError, match="2 blocks with 'formed in June'.*sources.t.blocks.x"):
        portfolios(
            tmp_path, None, SOURCE + 'blocks.x = "formed in June"', 'characteristics = ["x"]'
        )


def test_names_that_repeat_across_files_stay_apart(tmp_path):
    write(tmp_path / "u.csv", portfolio_file())
    panel = portfolios(tmp_path, portfolio_file(), SOURCE.replace('"t.csv"', '["t.csv", "u.csv"]'))
    assert list(panel["asset"].values) == [f"{file}/{name}" for file in "tu" for name in NAMES]


def test_a_factor_in_two_files_is_not_chosen_silently(tmp_path):
    write(tmp_path / "t.csv", portfolio_file())
    text = recipe(tmp_path, SOURCE, returns='formula = "ret"')
    write(tmp_path / "gg.csv", (tmp_path / "ff.csv").read_text())
    with pytest.raises(DataError, match="'Mkt-RF' is in both ff.csv and gg.csv"):
        build(tmp_path, text.replace('"ff.csv"', '["ff.csv", "gg.csv"]'))
    with pytest.raises(SettingsError, match="could be ff.RF or gg.RF"):
        build(
            tmp_path, text.replace("ff.RF", "RF") + '[sources.gg]\nkind = "french"\nfile = "gg.csv"'
        )


@pytest.mark.parametrize("form", ["text", "padded", "semicolons", "workbook"])
def test_the_text_layout_and_spreadsheets_give_the_same_panel(tmp_path, form):
    expected = portfolios(tmp_path, portfolio_file())
    rows = [[cell.strip() for cell in line.split(",")] for line in portfolio_file().splitlines()]
    rows = [[*row, *[""] * (5 - len(row))] for row in rows]
    if form == "text":
        write(tmp_path / "t.csv", portfolio_file(aligned=True))
    elif form == "workbook":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([float(c) if c and row[0].isdigit() else c or None for c in row])
        book.save(tmp_path / "t.csv")
    else:
        delimiter, mark = (",", ".") if form == "padded" else (";", ",")
        with (tmp_path / "t.csv").open("w", encoding="utf-16", newline="") as stream:
            cells = [[c.removesuffix(".00").replace(".", mark) for c in row] for row in rows]
            csv.writer(stream, delimiter=delimiter).writerows(cells)
    assert_same_panel(portfolios(tmp_path), expected)


def test_a_double_sort_in_text_takes_its_groups_from_the_line_above():
    lines = [
        "  Returns",
        "          Small        Big",
        "        Low  High   Low  High",
        "196301  1.0   2.0   3.0   4.0",
    ]
    (block,) = parse_blocks(lines, "file")
    assert (block.title, block.names) == (
        "Returns",
        ["Small Low", "Small High", "Big Low", "Big High"],
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("196305,        5.00,       -5.00", "196305,        5.00", "1 values stand under 2 names"),
        ("196305,        5.00,", "196305,        5.o0,", "'5.o0', which is not a number"),
        ("196305,        5.00,", "1963o5,        5.00,", "1963o5"),
        ("196305,        5.00,", "196304,        5.00,", "two rows for 1963-04"),
    ],
)
def test_a_damaged_row_is_never_skipped(tmp_path, old, new, message):
    with pytest.raises(DataError, match=message):
        portfolios(tmp_path, portfolio_file().replace(old, new))


def mutate(text, rng):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(text))
        junk = rng.choice(["", ",", "\n", "\n\n", '"', " ", "-", "x", "9999", "\0", ";", "é", "²"])
        text = text[:at] + junk + text[at + rng.choice([0, 1, 7, 200]) :]
    return text


def test_fuzzed_files_import_or_raise_a_clear_error(tmp_path):
    outcomes = set()
    for seed in range(100):
        try:
            portfolios(tmp_path, mutate(portfolio_file(aligned=seed % 2), random.Random(seed)))
            outcomes.add("imported")
        except TwopassError as error:
            assert "t.csv" in str(error)
            outcomes.add("refused")
    assert outcomes == {"imported", "refused"}
