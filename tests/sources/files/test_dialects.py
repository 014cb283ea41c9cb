"""One table, saved in many ways, gives one panel."""

import bz2
import csv
import gzip
import io
import lzma
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from tests.sources.helpers import MONTHS, TABLE, assert_same_panel, build, recipe
from tests.sources.sas import to_sas7bdat, to_sas_transport
from twopass.sources import panel_from_frames
from twopass.sources.files import delimited
from twopass.sources.importer import build_panel

IDS = ["001690", "1690", "A;B, C", "NA", "Nestlé", "TRUE", "nan"]
TOP = 'characteristics = ["size"]'
ENDS = MONTHS[:14].to_timestamp(how="end").normalize()
RNG = np.random.default_rng(0)
RETURNS = RNG.normal(0, 0.08, (len(ENDS), len(IDS))).round(4)
RETURNS[3, 2] = np.nan
SIZES = RNG.uniform(1, 3e6, RETURNS.shape).round(2)
FRAME = pd.DataFrame(
    {
        "id": IDS * len(ENDS),
        "date": ENDS.repeat(len(IDS)),
        "ret": RETURNS.ravel(),
        "size": SIZES.ravel(),
    }
)

DATES = [
    lambda d: d.strftime("%Y%m"),
    lambda d: d.strftime("%Y%m%d"),
    lambda d: d.strftime("%Y-%m"),
    lambda d: d.strftime("%Y-%m-%d %H:%M:%S"),
    lambda d: f"{d.month}/{d.day}/{d.year}",
    lambda d: d.strftime("%d.%m.%Y"),
    lambda d: d.strftime("%d%b%Y").upper(),
    lambda d: f"{d.year}m{d.month}",
    lambda d: d.strftime("%B %d, %Y"),
    lambda d: str((d - pd.Timestamp("1899-12-30")).days),
]


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "About the data")
        archive.writestr("folder/data", content)
    return buffer.getvalue()


PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, zipped]
PACKERS.append(lambda content: pa.compress(content, "zstd", asbytes=True))


def assert_is_the_table(panel):
    assert list(panel["asset"].values) == IDS
    assert list(panel.indexes["time"].to_period("M")) == list(MONTHS[:15])
    np.testing.assert_allclose(panel["returns"][:-1], RETURNS, rtol=1e-12)
    np.testing.assert_allclose(panel["characteristics"][1:, :, 0], SIZES, rtol=1e-12)


def in_a_random_dialect(rng):
    """The table's bytes, and the source that reads them."""
    delimiter, mark = rng.choice(",;\t|"), rng.choice(".,")
    thousands = rng.choice(["", "", "\u00a0", "'", "," if mark == "." else "."])
    date, pad = rng.choice(DATES), rng.choice(["{}", " {} "]).format
    case, absent = (
        rng.choice([str, str.upper, str.title]),
        rng.choice(["", "NA", "NaN", "#N/A", "."]),
    )
    scale, sign, units = rng.choice(
        [(1, "", "decimal"), (100, "", "percent"), (100, "%", "percent"), (100, " %", "decimal")]
    )

    def number(value, places):
        return f"{value:_.{places}f}".replace(".", mark).replace("_", thousands)

    rows = [
        [
            r.id,
            date(r.date),
            absent if np.isnan(r.ret) else number(r.ret * scale, 4) + sign,
            number(r.size, 2),
            "x",
        ]
        for r in FRAME.itertuples()
    ]
    rng.shuffle(rows)
    order = rng.sample(range(5), 5)
    header = [case(name) for name in ("id", "date", "ret", "size", "unused")]
    rows = [[pad(row[i]) for i in order] for row in [header, *rows]]
    for _ in range(rng.choice([0, 3])):
        rows.insert(rng.randrange(len(rows) + 1), rng.choice([[], [""] * 5, ["  "]]))
    if rng.random() < 0.5:
        rows[:0] = [["Returns, by date; all stocks"], ["Date", "1 May 2020"], []]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = rng.choice(["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(rows)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
    # Serials of the 1960s could be SAS's dates of the 2020s.
    source = TABLE.replace("decimal", units) + 'date_format = "excel"' * (date is DATES[-1])
    return rng.choice(PACKERS)(text.getvalue().encode(encoding)), source


@pytest.mark.parametrize("seed", range(80))
def test_random_dialects_give_the_same_panel(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    content, source = in_a_random_dialect(rng)
    (tmp_path / "t.csv").write_bytes(content)
    monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", rng.choice([500, 100_000]))
    assert_is_the_table(build(tmp_path, recipe(tmp_path, source, TOP)))


@pytest.mark.parametrize("place", ["column", "index", "categories"])
def test_pandas_periods_as_dates(tmp_path, place):
    frame = FRAME.assign(date=FRAME["date"].dt.to_period("M"))
    if place == "categories":
        options = {"asset": "id", "units": "decimal", "excess": True, "lag": 1}
        frame, factor = frame.astype({"date": "category"}), pd.Series(0.01, MONTHS)
        options |= {"characteristics": ["size"], "ranks": {"scale": "none"}}
        assert_is_the_table(panel_from_frames(frame, factor, **options))
        return
    (frame.set_index(["id", "date"]) if place == "index" else frame).to_parquet(tmp_path / "t.csv")
    assert_is_the_table(build(tmp_path, recipe(tmp_path, top=TOP)))


def to_workbook(frame, path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Data")
    for row in [
        ["My stocks"],
        [],
        list(frame),
        *frame.astype(object).where(frame.notna(), None).values.tolist(),
    ]:
        sheet.append(row)
    for cell in sheet["C"]:
        cell.number_format = "0.00%"
    for cell in sheet["A"]:
        if cell.value in ("001690", "TRUE"):
            cell.value, cell.number_format = (
                (True, "General") if cell.value == "TRUE" else (1690, "000000")
            )
    book.save(path)


WRITERS = {
    "parquet": lambda frame, path: frame.astype({"id": "category"}).to_parquet(path),
    "stata": lambda f, path: f.to_stata(path, convert_dates={"date": "tm"}, version=118),
    "old stata": lambda f, path: f.to_stata(path, convert_dates={"date": "td"}, version=114),
    "sas": to_sas7bdat,
    "sas transport": to_sas_transport,
    "excel": to_workbook,
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
@pytest.mark.parametrize("kind", WRITERS)
def test_binary_formats_give_the_same_panel(tmp_path, kind, pack):
    path = tmp_path / "t.csv"
    WRITERS[kind](FRAME, path)
    path.write_bytes(pack(path.read_bytes()))
    # The workbook shows percent, and its owner says so; the cells hold decimals.
    source = TABLE.replace("decimal", "percent") if kind == "excel" else TABLE
    assert_is_the_table(build(tmp_path, recipe(tmp_path, source, TOP)))


def test_wide_tables_give_the_same_panel(tmp_path):
    pd.DataFrame(RETURNS, ENDS, IDS).iloc[:, ::-1].to_csv(tmp_path / "t.csv")
    pd.DataFrame(SIZES, ENDS, IDS).to_excel(tmp_path / "size.xlsx", index_label="Month")
    source = TABLE.replace('asset = "id"', 'wide = "ret"\ndate = ""')
    source += (
        '[sources.s]\nkind = "table"\nfile = "size.xlsx"\nwide = "size"\ndate = "month"\nlag = 1'
    )
    panel = build(tmp_path, recipe(tmp_path, source, TOP))
    # A wide table has no row where it has no return, so the asset is not listed a month later.
    assert not panel["eligible"][4, 2]
    panel["characteristics"][4, 2, 0] = SIZES[3, 2]
    assert_is_the_table(panel)


def test_year_and_month_in_two_columns_and_rows_in_two_files(tmp_path):
    frame = FRAME.assign(y=FRAME["date"].dt.year, m=FRAME["date"].dt.month).drop(columns="date")
    frame[:40].to_csv(tmp_path / "a.csv")
    frame[40:].to_parquet(tmp_path / "b.parquet")
    source = TABLE.replace('"t.csv"', '["a.csv", "b.parquet"]\ndate = ["y", "m"]')
    assert_is_the_table(build(tmp_path, recipe(tmp_path, source, TOP)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_saved_by_notepad(tmp_path, encoding):
    (tmp_path / "données").mkdir()
    FRAME.to_csv(tmp_path / "données" / "t.csv")
    text = recipe(tmp_path, TABLE.replace('"t.csv"', r"'données\t.csv'"), TOP)
    (tmp_path / "r.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    panel = build_panel(tmp_path / "r.toml")
    assert_is_the_table(panel)
    assert panel.attrs["provenance"]["recipe"] == text


@pytest.mark.parametrize("form", ["columns", "index", "periods", "zoned"])
def test_frames_give_the_same_panel_as_files(tmp_path, form):
    FRAME.to_csv(tmp_path / "t.csv")
    expected = build(tmp_path, recipe(tmp_path, top=TOP))
    frame = {
        "columns": FRAME,
        "index": FRAME.set_index(["id", "date"]),
        "periods": FRAME.assign(date=FRAME["date"].dt.to_period("M")).convert_dtypes(),
        "zoned": FRAME.assign(
            date=pd.DatetimeIndex(MONTHS[:14].to_timestamp().repeat(7), tz="Asia/Tokyo")
        ),
    }[form]
    untouched = frame.copy()
    found = panel_from_frames(
        frame,
        pd.DataFrame({"Mkt-RF": MONTHS.month, "RF": 0.2}, MONTHS),
        asset="id",
        units="decimal",
        factor_units="percent",
        excess=True,
        risk_free="RF",
        characteristics=["size"],
        lag=1,
        ranks={"scale": "none"},
    )
    assert_same_panel(found, expected)
    pd.testing.assert_frame_equal(frame, untouched)


def test_wide_frames_with_instruments():
    returns = pd.DataFrame(np.nan_to_num(RETURNS), ENDS, IDS)
    panel = panel_from_frames(
        returns * 100,
        pd.Series(MONTHS.month, MONTHS, name="market"),
        units="percent",
        excess=False,
        risk_free=pd.Series(0.5, MONTHS),
        characteristics={"size": pd.DataFrame(SIZES, ENDS, IDS), "reversal": "ret"},
        lag=1,
        instruments=pd.DataFrame({"z": np.arange(96.0)}, MONTHS.shift(-2)),
        instrument_lag=2,
        ranks={"scale": "none"},
    )
    np.testing.assert_allclose(panel["returns"][:-1], returns - 0.005, atol=1e-15)
    np.testing.assert_allclose(panel["characteristics"][1:], np.dstack([SIZES, returns]))
    np.testing.assert_array_equal(panel["instruments"][:, 0], np.arange(15))


def test_another_code_page_is_noted_and_can_be_named(tmp_path):
    FRAME.replace({"Nestlé": "Сбер"}).to_csv(tmp_path / "t.csv", encoding="cp1251")
    (note,) = build(tmp_path, recipe(tmp_path)).attrs["audit"]["sources"]["t"]["notes"]
    assert "sources.t.encoding" in note
    panel = build(tmp_path, recipe(tmp_path, TABLE + 'encoding = "cp1251"'))
    assert "Сбер" in panel["asset"] and not panel.attrs["audit"]["sources"]["t"]["notes"]


def test_an_accent_is_one_letter_however_it_is_stored(tmp_path):
    frame = FRAME.copy()
    frame.loc[4, "id"] = "Nestle\u0301"
    frame.to_csv(tmp_path / "t.csv")
    assert_is_the_table(build(tmp_path, recipe(tmp_path, top=TOP)))
