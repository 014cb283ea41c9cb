"""Ambiguous or wrong input gets one message that names the cause and the key that settles it."""

import gzip
import hashlib
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.sources.helpers import (
    MONTHS,
    TABLE,
    at,
    build,
    build_table,
    french_factors,
    recipe,
    write,
)
from twopass.errors import DataError, SettingsError, StorageError
from twopass.panel.store import open_panel
from twopass.sources import format_audit, import_panel, limits, panel_from_frames
from twopass.sources.files import delimited

GOOD = "id,date,ret,size\nA,196301,0.01,5\nA,196302,0.02,6\nA,196303,0.03,7\n"
CALM = "".join(f"B,{month},0.01,1\n" for month in MONTHS[:9])
SIZE = 'characteristics = ["size"]'
OTHER = '[sources.o]\nkind = "table"\nfile = "o.csv"\nasset = "id"\nlag = 1'


def with_dates(*dates):
    return "id,date,ret,size\n" + "".join(f"A,{d},0.01,{i}\n" for i, d in enumerate(dates))


@pytest.mark.parametrize(
    ("text", "message", "key", "size_in_march"),
    [
        (
            with_dates("01/02/1963", "01/03/1963"),
            "t.csv: the column 'date' holds '01/02/1963'.*day or the month.*sources.t.date_format",
            'date_format = "%d/%m/%Y"',
            0,
        ),
        (with_dates("Feb-63", "Mar-63"), "'Feb-63'.*two digits", 'date_format = "%b-%y"', 0),
        (
            'id,date,ret,size\nA,196302,1%,"1,234"\nA,196303,2%,5\n',
            "t.csv: the column 'size' holds '1,234'.*sources.t.decimal",
            'decimal = "."',
            1234,
        ),
        (
            "id;date;ret;size\nA;196302;1%;1.234\nA;196303;2%;5\n",
            "'1.234'.*decimal mark",
            'decimal = ","',
            1234,
        ),
        (
            GOOD.replace(",5", ",n.a."),
            "'size' holds 'n.a.', which is not a number.*sources.t.missing",
            'missing = ["n.a."]',
            6,
        ),
        (
            GOOD.replace("0.01", "-99") + "B,196301,0.1,1",
            "-99, for 'A' in 1963-01",
            "missing = [-99]",
            6,
        ),
        (
            GOOD + "A,196302,0.02,9\n",
            "two rows for 'A' in 1963-02.*'size': 6 and 9.*sources.t.duplicates",
            'duplicates = "last"',
            9,
        ),
        (with_dates(23070, 23101), "'23070'.*from 1960 .SAS", 'date_format = "excel"', 0),
        (with_dates(19630228, 19630201, 19630301), "daily", 'duplicates = "first"', 1),
    ],
)
def test_the_key_that_a_message_names_settles_it(tmp_path, text, message, key, size_in_march):
    with pytest.raises(DataError, match=message):
        build_table(tmp_path, text, top=SIZE)
    panel = build_table(tmp_path, text, TABLE + key, SIZE)
    assert at(panel, "size", "A", "1963-03") == size_in_march


def test_evidence_far_down_the_file_settles_dates_and_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 5)
    text = "id;date;ret;size\nA;1/2/1963;1%;1,234\nA;1/3/1963;1%;2\nA;30/4/1963;1%;0,5\n"
    assert at(build_table(tmp_path, text, top=SIZE), "size", "A", "1963-03") == 1.234


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "t.csv is empty"),
        ("id,date,ret,size\n", "no rows"),
        ("<!DOCTYPE html><html>", "web page"),
        (
            GOOD.replace("date", "dates"),
            "no header row with the column 'date'.*'dates'.*sources.t.date",
        ),
        (GOOD.replace("size", "size,size").replace("\n", ",1\n")[:-3], "2 columns named 'size'"),
        (GOOD + "A,196304,0.0", "4 columns, but this row has 3"),
        (GOOD.replace(",5", ',"5'), "quotation mark"),
        (GOOD.replace("196303", "999903"), "'999903', whose year, 9999"),
        (GOOD.replace("196303", "196313"), "'196313', which is not a date"),
        (GOOD.replace("196303", ""), "'date' holds an empty cell"),
        (GOOD.replace("A,196303", ",196303"), "'id' holds an empty cell"),
        (with_dates(1963, 1964), "could be a year"),
        (with_dates("1963.09", "1963.1"), "not a date"),
        (with_dates("13/1/1963", "2/14/1963"), "'2/14/1963', which is not a date"),
        (GOOD.replace(",6", ',"6,5"'), "'6,5'.*decimal mark"),
        (GOOD.replace(",6", ",6%"), "percent sign.*units.size"),
        (GOOD.replace("0.0", ""), "'ret' of t.csv look like percent.*is 2.*sources.t.units"),
        (GOOD.replace("0.0", "1.0"), "gross returns, subtract 1"),
        (
            GOOD.replace("0.02", "-0.9999").replace("0.03", "-0.9999") + CALM,
            "second loss of 99.99%",
        ),
        (GOOD.replace("1963", "2010"), "no month in common"),
        (with_dates(196301, 196304), "No eligible asset has a return"),
        (with_dates(196301), "No asset is ever eligible"),
        (with_dates(196301, 19632), "'19632', which could be"),
        ("id,date,ret,size\nA,196301,,1\n", "no values in the column 'ret'"),
        ("id,date,ret,size\nA,196301,0.1,\nA,196302,0.1,\n", "characteristics.size has no value"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        build_table(tmp_path, text, top=SIZE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lag = 1", "", "when was the column 'size' known.*sources.t.lag"),
        ('units = "decimal"', "", "percent .* or decimal.*sources.t.units"),
        ("excess = true", "", "returns.excess"),
        ("lag = 1", "lag = 1\ncategory = 'id'", "'sources.t.category'. 'category' is a top-level"),
        ("lag = 1", "lagg = 1", "unknown key 'sources.t.lagg'.*Did you mean 'lag"),
        ("lag = 1", "lag = -1", "sources.t.lag"),
        ("lag = 1", "lags = {sise = 1}", "no column 'sise'.*'size'"),
        ("lag = 1", 'block = "x"', "'block' is for the kind french"),
        ("lag = 1", 'lag = 0\nnext_month = ["ret"]', "the row after its own"),
        ('"table"', '"tabel"', "sources.t.kind"),
        ('asset = "id"', "", "same for all assets"),
        ('["size"]', '["size", "t.size"]', "twice"),
        ('["size"]', '["sise"]', "no column 'sise'.*Did you mean 'size'"),
        ('["size"]', '["size * Mkt-RF"]', "Write `Mkt-RF` in backticks"),
        ('["ff.Mkt-RF"]', '["size"]', "must be one series"),
        (SIZE, 'screens = ["size"]', "must be a condition"),
        (SIZE, 'end = "9999-12"', "outside the years"),
        (SIZE, f"characteristics = {[f'c{i}' for i in range(501)]}", "over the limit of 500"),
    ],
)
def test_bad_recipes(tmp_path, old, new, message):
    write(tmp_path / "t.csv", GOOD)
    with pytest.raises(SettingsError, match=message):
        build(tmp_path, recipe(tmp_path, top=SIZE).replace(old, new))


def test_decimals_declared_as_percent(tmp_path):
    with pytest.raises(DataError, match="look like decimals.*0.01.*sources.t.units"):
        build_table(tmp_path, with_dates(*MONTHS), TABLE.replace("decimal", "percent"))


def test_serials_from_1970_on_need_no_key(tmp_path):
    panel = build_table(tmp_path, with_dates(25568, 25599), top=SIZE)
    assert (panel.attrs["audit"]["start"], panel.attrs["audit"]["end"]) == ("1969-12", "1970-01")


def test_codes_do_not_pass_through_a_formula(tmp_path):
    text, returns = GOOD.replace("0.02", "-66") + CALM, 'formula = "ret - RF"\nexcess = true'
    with pytest.raises(DataError, match="more than 100% comes from.*'A' in 1963-02"):
        build_table(tmp_path, text, returns=returns)


def test_one_loss_of_nearly_everything_is_real(tmp_path):
    panel = build_table(tmp_path, GOOD.replace("0.02", "-0.9999") + CALM)
    assert at(panel, "returns", "A", "1963-02") == -0.9999


def test_a_days_return_never_stands_for_its_month(tmp_path):
    days = pd.bdate_range("1963-01-01", "1963-03-31")
    text = pd.DataFrame({"id": "A", "date": days, "ret": 0.001, "price": days.month}).to_csv()
    source = TABLE + 'duplicates = "last"'
    with pytest.raises(DataError, match="several days a month in the column 'ret'"):
        build_table(tmp_path, text, source)
    from_prices = 'formula = "growth(price + 9, 1)"\nexcess = true'
    panel = build_table(tmp_path, text, source, returns=from_prices)
    assert at(panel, "returns", "A", "1963-02") == pytest.approx(0.1)


def test_a_negative_market_cap(tmp_path):
    with pytest.raises(DataError, match="market_cap.*negative in 1 eligible"):
        build_table(tmp_path, GOOD.replace(",6", ",-6"), top='market_cap = "size"')


@pytest.mark.parametrize("cell", ["10", "10.0", "10.00", '"10,0"'])
def test_where_matches_a_whole_number_with_decimals(tmp_path, cell):
    text = f"id,date,ret,code\nA,196301,0.1,11\nA,196302,0.2,{cell}\nA,196303,0.3,100\n"
    panel = build_table(tmp_path, text, TABLE + "where.code = [10, 11]")
    assert panel.attrs["audit"]["end"] == "1963-02"


def test_a_mistyped_year_within_the_limits_shows_in_the_audit(tmp_path):
    panel = build_table(tmp_path, GOOD + "A,216304,0.01,8\n")
    assert panel.attrs["audit"]["end"] == "1970-12"
    assert "Months without any return: 93, from 1963-04." in format_audit(panel)


def test_a_gap_in_the_factors(tmp_path):
    write(tmp_path / "ff.csv", french_factors(months=MONTHS.delete(1)))
    with pytest.raises(DataError, match="gap: the factor 'Mkt-RF'.*ff.csv.*1963-02"):
        build_table(tmp_path, GOOD)


def test_an_end_beyond_the_data(tmp_path):
    with pytest.raises(DataError, match="end is 1964-01, but .*t.csv covers 1963-01 to 1963-03"):
        build_table(tmp_path, GOOD, top='end = "1964-01"')


def test_no_identifier_in_common(tmp_path):
    write(tmp_path / "o.csv", "id,date,x\n1690,196301,1\n")
    with pytest.raises(DataError, match="no identifier in common.*'1690'.*'001690'"):
        build_table(tmp_path, GOOD.replace("A", "001690"), TABLE + OTHER, 'characteristics = ["x"]')


def test_rules_that_leave_nothing(tmp_path):
    with pytest.raises(DataError, match="big removes 2"):
        build_table(tmp_path, GOOD, top='screens.big = "size > 100"')
    with pytest.raises(DataError, match="No row of t.csv is left .id is not B: 3"):
        build_table(tmp_path, GOOD, TABLE + 'where.id = ["B"]')


def test_missing_damaged_and_crowded_files(tmp_path):
    text = recipe(tmp_path)
    write(tmp_path / "t.csv.gz", "")
    with pytest.raises(DataError, match="no file .*t.csv.*Did you mean 't.csv.gz'"):
        build(tmp_path, text)
    (tmp_path / "t.csv").write_bytes(gzip.compress(with_dates(*MONTHS).encode())[:-20])
    with pytest.raises(DataError, match="t.csv is damaged"):
        build(tmp_path, text)
    with zipfile.ZipFile(tmp_path / "t.csv", "w") as archive:
        archive.writestr("a.csv", "")
        archive.writestr("b.csv", GOOD)
    with pytest.raises(DataError, match="a.csv, b.csv.*sources.t.member"):
        build(tmp_path, text)
    assert at(build(tmp_path, text + 'member = "b.csv"'), "returns", "A", "1963-03") == 0.03


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("ASSETS", 0, "Identifiers in the column 'id'"),
        ("STREAMED_BYTES", 20, "Unpacked bytes of t.csv"),
        ("LINE_LENGTH", 10, "Characters in a line"),
        ("VALUES_IN_MEMORY", 5, "Values taken from"),
    ],
)
def test_limits(tmp_path, monkeypatch, limit, value, message):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(DataError, match=f"{message}.*over the limit"):
        build_table(tmp_path, GOOD)


def test_an_import_stores_its_record_and_a_failed_one_changes_nothing(tmp_path, capfd):
    write(tmp_path / "data" / "t.csv", GOOD + ",,,\nA,196301,0.01,5\nB,196302,4,1\n")
    returns = 'formula = "ret"\nexcess = false\nkeep_between = [-0.95, 3]'
    top = f'{SIZE}\ntitle = "Mine"\ncaveat = "Made up."\ncountry = "US"'
    path = write(tmp_path / "r.toml", recipe(tmp_path / "data", top=top, returns=returns))
    store, data = tmp_path / "out.zarr", tmp_path / "data"
    first = import_panel(path, store, data_dir=data).compute()
    assert capfd.readouterr() == ("", "")
    assert (first.attrs["title"], first.attrs["country"]) == ("Mine", "US")
    assert first.attrs["caveat"].startswith("Made up. Returns outside [-0.95, 3]")
    assert first.attrs["caveat"].endswith(": 1 of them.")
    content = (data / "t.csv").read_bytes()
    record = {"name": "t.csv", "bytes": len(content), "sha256": hashlib.sha256(content).hexdigest()}
    assert record in first.attrs["provenance"]["files"]
    assert str(tmp_path) not in str(first.attrs)
    lines = [" ".join(line.split()) for line in format_audit(first).splitlines()]
    for line in ("6 rows read", "1 dropped: empty", "1 dropped: repeated", "4 rows kept"):
        assert line in lines
    assert {"Lag 1: size", "1 dropped: cut by size", "+2.8% the highest: A in 1963-03"} < set(lines)
    assert format_audit(first.drop_attrs()) == ""

    write(data / "t.csv", GOOD.replace("0.02", "oops"))
    with pytest.raises(StorageError, match="exists"):
        import_panel(path, store, data_dir=data)
    with pytest.raises(DataError, match="oops"):
        import_panel(path, store, data_dir=data, overwrite=True)
    assert open_panel(store).identical(first)
    assert sorted(p.name for p in tmp_path.iterdir()) == ["data", "out.zarr", "r.toml"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"characteristics": ["size"]}, "Set lag to 1"),
        ({"instruments": pd.Series(1.0, MONTHS)}, "instrument_lag"),
        ({"date": "month"}, "no column 'month' and no index of dates"),
        ({"excess": False}, "needs risk_free"),
        ({"characteristics": "size"}, "a list or a dict"),
        ({"screens": None}, "a list or a dict"),
        ({"date": ["year", "month"]}, "date names one column"),
        ({"risk_free": pd.DataFrame({"a": 0.001, "b": 0.002}, MONTHS)}, "one series"),
    ],
)
def test_frames_are_never_guessed_at(options, message):
    frame = pd.DataFrame({"id": "A", "date": MONTHS, "ret": 0.01, "size": np.arange(96)})
    usual = {"asset": "id", "units": "decimal", "excess": True}
    with pytest.raises(SettingsError, match=message):
        panel_from_frames(frame, pd.Series(0.01, MONTHS), **usual | options)


def from_factors(factors, **options):
    assets = pd.DataFrame({"A": 0.01}, MONTHS)
    return panel_from_frames(assets, factors, units="decimal", excess=True, **options)


@pytest.mark.parametrize(
    ("name", "risk_free"),
    [("RF", None), ("bill", "bill / 12"), ("bill", pd.Series(0.002, MONTHS, name="bill"))],
)
def test_the_risk_free_rate_is_never_a_factor(name, risk_free):
    panel = from_factors(pd.DataFrame({"Mkt": 0.01, name: 0.002}, MONTHS), risk_free=risk_free)
    assert list(panel["factor"].values) == ["Mkt"]


def test_a_code_among_the_factors():
    factor = pd.Series([-99.99] + [1.5] * 95, MONTHS, name="Mom")
    with pytest.raises(DataError, match="1963-01, the column 'Mom'.*holds -99.99.*missing"):
        from_factors(factor, factor_units="percent")
    panel = from_factors(factor, factor_units="percent", missing=[-99.99])
    assert panel.attrs["audit"]["start"] == "1963-02"


def test_a_yearly_rate_that_could_be_a_months_is_noted():
    panel = from_factors(pd.DataFrame({"Mkt": 0.01, "RF": 0.02}, MONTHS), risk_free="RF")
    assert "Check the units of risk_free: it averages 2.0% a month." in format_audit(panel)


def test_pairs_as_identifiers():
    frame = pd.DataFrame({"id": [(1690, 1)] * 96, "date": MONTHS, "ret": 0.01})
    options = {"asset": "id", "units": "decimal", "excess": True}
    panel = panel_from_frames(frame, pd.Series(0.01, MONTHS), **options)
    assert list(panel["asset"].values) == ["[1690, 1]"]
