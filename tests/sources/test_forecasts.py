import pandas as pd
import pytest

from tests.sources.helpers import write
from twopass.errors import DataError, SettingsError
from twopass.workflows.outside import read_forecasts

ASSETS = ["10001", "10002", "TRUE"]


def read(folder, text, **options):
    return read_forecasts(write(folder / "f.csv", text), assets=ASSETS, **options)


def test_forecasts_come_as_decimals_under_the_panels_labels(tmp_path):
    text = (
        "Time;Asset;Forecast\n31.01.2001;10001,0;1,5\n31.01.2001;1,0002E+04;-0,5\n"
        "28.02.2001;TRUE;2\n28.02.2001;TRUE;2\n28.02.2001;GONE;1\n31.03.2001;TRUE;NA\n"
    )
    read_in = read(tmp_path, text, units="percent", excess=False)
    months = pd.to_datetime(["2001-01-01", "2001-01-01", "2001-02-01"])
    expected = sorted(zip(months, ASSETS, [0.015, -0.005, 0.02], strict=True))
    assert sorted(read_in.rows.itertuples(index=False, name=None)) == expected
    notes = " ".join(read_in.notes)
    assert (
        "6 rows" in notes and "kept 3 (repeated: 1; no forecast: 1; not in the panel: 1)" in notes
    )
    assert "matched as numbers: 2" in notes and "'GONE'" in notes and not read_in.excess


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("2001-01,10001,0.01\n2001-01,10001,0.02", {}, "two rows for '10001' in 2001-01"),
        ("2001-01,7,0.01", {}, "No identifier .* the file has '7', the panel '10001'"),
        ("2001-01,10001,0.8", {}, 'typical one is 80%.*set units to "percent"'),
        ("2001-01,10001,0.008", {"units": "percent"}, "look like decimals"),
        ("2001-01,10001,inf", {}, "'10001' in 2001-01 is infinite"),
        ("01/02/2001,10001,0.01", {}, "set date_format"),
    ],
)
def test_bad_forecasts(tmp_path, rows, options, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, f"time,asset,forecast\n{rows}\n", **options)


def test_a_misspelt_key(tmp_path):
    with pytest.raises(SettingsError, match="Did you mean 'decimal'"):
        read(tmp_path, "", decimals=",")


@pytest.mark.parametrize(
    ("header", "options", "output", "value"),
    [
        ("time,asset,Signal,note", {}, "signal", 60),
        ("time,asset,signal,forecast", {}, "forecast", 0.02),
        ("time,asset,signal,weight", {"weight": "weight"}, "weight", 0.02),
        ("time,asset,weight,note", {"units": "percent"}, "weight", 0.6),
        ("time,asset,weight,note", {"units": "decimal"}, "weight", 60),
        ("time,asset,my score,forecast", {"signal": "my score"}, "signal", 60),
        ("ym,id,a,b", {"time": "ym", "asset": "id", "forecast": "b"}, "forecast", 0.02),
    ],
)
def test_the_output_is_the_column_that_is_named(tmp_path, header, options, output, value):
    rows = read(tmp_path, f"{header}\n2001-01,10001,60,0.02\n", **options).rows
    assert list(rows) == ["time", "asset", output] and rows[output].item() == pytest.approx(value)


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("signal,weight", {}, "both a signal and weights"),
        ("a,b", {}, "option forecast, signal or weight"),
        ("score,b", {"signal": "scores"}, "no column 'scores'. Did you mean 'score'"),
        ("a,b", {"signal": "a", "weight": "b"}, "only one of signal and weight"),
        ("weight,b", {}, "look like percent.* 100.00 times wealth"),
        ("a,weight", {"units": "percent"}, "look like decimals"),
    ],
)
def test_bad_signals_and_weights(tmp_path, header, options, message):
    text = f"time,asset,{header}\n2001-01,10001,60,0.6\n2001-01,10002,-40,0.4\n"
    with pytest.raises((DataError, SettingsError), match=message):
        read(tmp_path, text, **options)
