"""Daily series become months by a stated rule, and never by accident."""

import numpy as np
import pandas as pd
import pytest

from tests.sources.helpers import TABLE, at, build, build_table, write
from twopass.errors import DataError, SettingsError
from twopass.sources import format_audit, panel_from_frames

DAYS = pd.bdate_range("1963-01-01", "1963-05-08")
RNG = np.random.default_rng(0)
DAILY = pd.DataFrame(RNG.normal(0, 0.01, (len(DAYS), 4)), DAYS, ["ret", "a", "b", "c"])
DAILY.loc["1963-02-28", ["a", "b", "c"]] = np.nan
TEXT = DAILY.assign(id="A").to_csv(index_label="date")
BY_MONTH = DAILY[:"1963-04"].groupby(lambda day: day.month)
COMPOUNDED = BY_MONTH.apply(lambda days: (1 + days).prod() - 1)
ASSETS = pd.DataFrame(
    {"A": [0.01, -0.02, 0.03, 0.01, 0.02]}, pd.period_range("1963-01", periods=5, freq="M")
)


def test_each_rule_equals_pandas_and_a_partial_month_gives_nothing(tmp_path):
    rules = 'monthly = { ret = "compound", a = "last", b = "mean", c = "sum" }'
    panel = build_table(tmp_path, TEXT, TABLE + rules, 'characteristics = ["a", "b", "c"]')
    np.testing.assert_allclose(panel["returns"][:4, 0], COMPOUNDED["ret"])
    by_rule = BY_MONTH.agg({"a": "last", "b": "mean", "c": "sum"})
    np.testing.assert_allclose(panel["characteristics"][1:, 0], by_rule)
    assert panel.attrs["audit"]["sources"]["t"]["rows_kept"] == 4
    assert "1963-05 ends on 1963-05-08" in format_audit(panel)
    with pytest.raises(SettingsError, match="no rule for 'a', 'b'"):
        build_table(tmp_path, TEXT, TABLE + 'monthly.ret = "sum"', 'characteristics = ["a", "b"]')


def test_daily_factors_and_rates_in_frames():
    factors = DAILY["1963-01-15":][["ret"]].assign(RF=0.0001) * 100
    options = {"units": "decimal", "factor_units": "percent", "excess": False, "risk_free": "RF"}
    with pytest.raises(DataError, match='daily.*Set monthly to "compound"'):
        panel_from_frames(ASSETS, factors, **options)
    panel = panel_from_frames(ASSETS, factors, monthly={"factors": "compound"}, **options)
    np.testing.assert_allclose(panel["factors"][:3, 0], COMPOUNDED["ret"][1:])
    assert panel["risk_free"][0] == pytest.approx(1.0001**20 - 1)


def test_frenchs_daily_factors_are_compounded_unasked(tmp_path):
    rows = [f"{day:%Y%m%d},{100 * value:.10f},0.01" for day, value in DAILY["ret"].items()]
    write(tmp_path / "ff.csv", "\n".join(["Made up.", "", ",Mkt-RF,RF", *rows]))
    panel = build_table(
        tmp_path, ASSETS.set_axis(["ret"], axis=1).assign(id="A").to_csv(index_label="date")
    )
    np.testing.assert_allclose(panel["factors"][:4, 0], COMPOUNDED["ret"])
    assert "Made monthly by compound: Mkt-RF, RF" in format_audit(panel)


@pytest.mark.parametrize("formula", ["exp(ret) - 1", "ret - RF", "ret / 1"])
@pytest.mark.parametrize("key", ['duplicates = "first"', 'monthly = "last"', 'monthly = "mean"'])
def test_no_formula_makes_a_months_return_of_one_days(tmp_path, formula, key):
    with pytest.raises(DataError, match="several days a month.*sources.t.monthly"):
        build_table(tmp_path, TEXT, TABLE + key, returns=f'formula = "{formula}"\nexcess = true')


def test_weeks_and_codes_are_not_compounded(tmp_path):
    source = TABLE + 'monthly = "compound"'
    with pytest.raises(DataError, match="every 7 days"):
        build_table(tmp_path, DAILY[::5].assign(id="A").to_csv(index_label="date"), source)
    coded = DAILY.assign(id="A", ret=DAILY["ret"].mask(DAYS == "1963-02-04", -99))
    with pytest.raises(DataError, match="holds -99 on 1963-02-04"):
        build_table(tmp_path, coded.to_csv(index_label="date"), source)


def test_thinning_keeps_each_columns_own_last_value_and_counts_rows(tmp_path):
    prices = (1 + DAILY).cumprod().assign(ret=1.0 + np.arange(len(DAYS)) / 100)
    prices.to_csv(tmp_path / "t.csv", index_label="date")
    panel = build(
        tmp_path,
        'instruments = ["s.a"]\n[returns]\nformula = "growth(p, 1)"\nexcess = true\n'
        '[sources.w]\nkind = "table"\nfile = "t.csv"\nwide = "p"\nunits = "decimal"\n'
        'duplicates = "last"\n[sources.s]\nkind = "fred"\nfile = "t.csv"\nlag = 1\n'
        'duplicates = "last"',
    )
    assert panel["instruments"].sel(time="1963-03").item() == prices["a"]["1963-02-27"]
    assert (
        at(panel, "returns", "b", "1963-03")
        == prices["b"]["1963-03-29"] / prices["b"]["1963-02-27"] - 1
    )
    audit = panel.attrs["audit"]
    assert (audit["end"], audit["sources"]["w"]["rows_kept"]) == ("1963-04", 5)
