"""Untidy tables, identifiers in several spellings, and Python's many kinds of table."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.sources.helpers import TABLE, assert_same_panel, at, build_table, write
from twopass.errors import DataError, SettingsError
from twopass.panel.simulate import simulate_panel
from twopass.sources import format_audit, panel_from_frames
from twopass.sources.readers.identifiers import match_identifiers

HEADER, ROWS = "id,date,ret,size\n", "A,196301,0.01,5\nA,196302,0.02,6\nA,196303,0.03,7\n"
SIZE = 'characteristics = ["size"]'


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (
            HEADER + "Code,Month,Return,Value\n,,(decimal),$ 1000s\n" + ROWS,
            "labels or units, left out: 2",
        ),
        ("Symbol,A\nField,Close\nMy table\n" + HEADER + ROWS, "3  rows read"),
        (HEADER + ",Transform:,5,1\n" + ROWS, "labels or units, left out: 1"),
        (HEADER + ROWS.replace(",6\n", ",6,, \n"), "beyond the last column, which are ignored: 1"),
        (HEADER + ROWS.replace(",5\n", ",5,\n"), "3  rows read"),
    ],
)
def test_rows_of_labels_and_surplus_cells(tmp_path, text, note):
    panel = build_table(tmp_path, text, top=SIZE)
    assert_same_panel(panel, build_table(tmp_path, HEADER + ROWS, top=SIZE))
    assert note in format_audit(panel)


@pytest.mark.parametrize(
    ("rows", "message"),
    [("A,,0.01,4\n" + ROWS, "empty cell"), (ROWS.replace(",6\n", ",6,1\n"), "this row has 5")],
)
def test_data_never_pass_for_labels_or_surplus(tmp_path, rows, message):
    with pytest.raises(DataError, match=message):
        build_table(tmp_path, HEADER + rows, top=SIZE)


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#WERT!", "#N/A N/A", "Err:502"])
def test_a_spreadsheets_error_is_missing_and_counted(tmp_path, error):
    panel = build_table(tmp_path, HEADER + ROWS.replace(",6", f",{error}"), top=SIZE)
    assert np.isnan(at(panel, "size", "A", "1963-03")) and at(panel, "size", "A", "1963-04") == 7
    assert "read as missing: 1 (size in t.csv)" in format_audit(panel)


def test_a_stacked_header_needs_its_field(tmp_path):
    text = "Price,Close,Close,Volume,Volume\nTicker,A,B,A,B\nDate,,,,\n"
    text += "1963-01-01,10,20,1,1\n1963-02-01,11,18,1,1\n"
    source, returns = (
        TABLE.replace('asset = "id"', 'wide = "p"'),
        'formula = "growth(p, 1)"\nexcess = true',
    )
    with pytest.raises(DataError, match='sources.t.field to "Close" or "Volume"'):
        build_table(tmp_path, text, source, returns=returns)
    panel = build_table(tmp_path, text, source + 'field = "close"', returns=returns)
    assert at(panel, "returns", "B", "1963-02") == pytest.approx(-0.1)


@pytest.mark.parametrize(
    ("labels", "known", "places"),
    [
        (["10001.0", "1.0002E+04", "1e+05"], ["100000", "10002", "10001"], [2, 1, 0]),
        (["10001"], ["10001.0"], [0]),
        (["10001", "10001.0"], ["10001"], [0, -1]),
        (["10001.0", "10001.00"], ["10001"], [-1, -1]),
        (["10001.0"], ["10001", "1.0001E+04"], [-1]),
        (["1.00E+04"], ["10000", "10001"], [-1]),
        (["1690", "12345E1", "1.000", "brk.b"], ["001690", "123450", "1", "BRK.B"], [-1] * 4),
    ],
)
def test_numbers_match_only_where_that_is_unambiguous(labels, known, places):
    assert match_identifiers(labels, known)[0].tolist() == places


def test_labels_stay_as_written_and_look_alikes_are_noted(tmp_path):
    labels = ["10001.0", "BRK.B", "BRKB", "ibm", "ＧＥ"]
    write(tmp_path / "o.csv", "id,date,x\n10001,196301,4\nIBM,196301,5\nGE,196301,6\n")
    source = TABLE + '[sources.o]\nkind = "table"\nfile = "o.csv"\nasset = "id"\nlag = 1'
    text = HEADER + "".join(ROWS.replace("A", label) for label in labels)
    panel = build_table(tmp_path, text, source, 'characteristics = ["x"]')
    assert list(panel["asset"].values) == labels and panel["characteristics"].count() == 1
    assert at(panel, "x", "10001.0", "1963-02") == 4
    for words in ("'10001' to '10001.0'", "'BRK.B' and 'BRKB'", "'IBM' and 'ibm'; 'GE' and 'ＧＥ'"):
        assert words in format_audit(panel)


def test_a_code_among_characteristics_is_noted_but_an_ordinary_value_is_not(tmp_path):
    coded = HEADER + ROWS.replace(",6", ",-99")
    assert "-99 in size, 1 time." in format_audit(build_table(tmp_path, coded, top=SIZE))
    ordinary = coded.replace(",5", ",-104")
    assert "codes" not in format_audit(build_table(tmp_path, ordinary, top=SIZE))


def test_all_missing_columns_are_named_at_once(tmp_path):
    top = 'characteristics = ["log(sales) / assets", "size"]\nscreens = ["t.price > 5"]'
    with pytest.raises(SettingsError, match="3 columns that are not there: sales, assets, t.price"):
        build_table(tmp_path, HEADER + ROWS, top=top)
    with pytest.raises(DataError, match="none of the columns 'permno', 'country'"):
        build_table(
            tmp_path, HEADER + ROWS, TABLE.replace('"id"', '"permno"') + 'where.country = ["US"]'
        )


MONTHS = pd.date_range("2010-01", periods=6, freq="MS")
LONG = pd.DataFrame(
    {
        "date": np.repeat(MONTHS, 2),
        "id": ["A", "B"] * 6,
        "ret": np.linspace(-0.05, 0.06, 12),
        "grade": [1, 2, 3] * 4,
    }
)


def from_frames(assets, factors=None, **options):
    usual = {"units": "decimal", "excess": True, "lag": 1, "characteristics": ["grade"]}
    return panel_from_frames(assets, factors, **usual | options)


def test_every_kind_of_table_gives_the_same_panel():
    expected = from_frames(LONG, asset="id")
    indexed = LONG.set_index(["date", "id"])
    for frame in (indexed, indexed.swaplevel().rename_axis([None, None])):
        assert_same_panel(from_frames(frame), expected)
    categorical = LONG.astype({"date": "category", "id": "category", "grade": "category"})
    for table in (categorical, pa.table(LONG), pa.table(categorical)):
        assert_same_panel(from_frames(table, asset="id"), expected)
    assert from_frames(indexed["ret"].rename("r"), characteristics=[])["returns"].equals(
        expected["returns"]
    )
    polars = pytest.importorskip("polars")
    table = polars.from_pandas(LONG).cast({"id": polars.Categorical, "date": polars.Date})
    assert_same_panel(from_frames(table.lazy(), asset="id"), expected)


def test_settings_as_pandas_and_numpy_hand_them_out():
    expected = from_frames(LONG, asset="id", start="2010-02", end="2010-05", missing=[3])
    options = {"lag": np.int64(1), "excess": np.True_, "missing": np.array([3])}
    options |= {"characteristics": LONG.columns[3:], "start": pd.Period("2010-02")}
    for end in (MONTHS[4], MONTHS.values[4], MONTHS[4].date()):
        assert_same_panel(from_frames(LONG, asset="id", end=end, **options), expected)
    simulated, _ = simulate_panel(n_assets=np.int64(3), n_months=12, start=pd.Period("2010-02"))
    assert simulated["time"][0] == MONTHS[1]


def test_frames_that_cannot_be_read_say_why():
    with pytest.raises(SettingsError, match="long table.*asset="):
        from_frames(LONG)
    with pytest.raises(DataError, match="'grade' holds '.*]', which is not a number"):
        from_frames(LONG.assign(grade=pd.qcut(LONG["ret"], 2)), asset="id")


def test_a_rate_of_interest_never_becomes_a_factor_in_silence():
    months = pd.period_range("2009-01", periods=18, freq="M")
    rate = np.linspace(0.001, 0.003, 18)
    factors = pd.DataFrame({"mkt": np.sin(range(18)) / 20, "Risk free": rate, "bill": rate}, months)
    panel = from_frames(factors[["mkt"]] / 2, factors, characteristics=[])
    assert list(panel["factor"].values) == ["mkt", "bill"]
    assert "Risk free is named like" in format_audit(
        panel
    ) and "Check the factor bill" in format_audit(panel)
