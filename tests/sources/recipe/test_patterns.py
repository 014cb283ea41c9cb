"""Patterns take a table's characteristics, and nothing else."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import twopass
from tests.sources.helpers import MONTHS, RECIPES, build, build_table, recipe
from twopass.errors import DataError, SettingsError
from twopass.sources import format_audit, recipe_template
from twopass.sources.files import formats
from twopass.sources.importer import build_panel
from twopass.sources.recipe import patterns


def stocks(n_assets=20, n_months=48, names=("a", "b")):
    rng = np.random.default_rng(0)
    keys = [10001 + np.arange(n_assets), MONTHS[:n_months]]
    frame = pd.MultiIndex.from_product(keys, names=["id", "date"]).to_frame(index=False)
    values = pd.DataFrame(rng.normal(size=(len(frame), len(names))), columns=list(names))
    return frame.assign(ret=rng.normal(0, 0.1, len(frame))).join(values)


def panel_of(frame, take=("*",), skip=(), lag=1, **options):
    columns = {"take": take, "skip": skip}
    return twopass.panel_from_frames(
        frame, asset="id", units="decimal", excess=True, lag=lag, columns=columns, **options
    )


def taken(panel):
    return list(panel["characteristic"].values)


def passed_over(panel):
    by_reason = panel.attrs["audit"]["columns"]["passed_over"]
    return {name: reason for reason, names in by_reason.items() for name in names}


def test_a_pattern_gives_the_panel_that_the_names_give():
    frame = stocks(names=["mom1", "MOM6", "mom12", "size", "b/m [%]"])
    matched = panel_of(frame, ["assets.mom*", "b/m [%]"], ["mom1?"])
    named = panel_of(frame, [], characteristics=["mom1", "MOM6", "b/m [%]"])
    assert matched["characteristics"].equals(named["characteristics"])
    assert passed_over(matched) == {"mom12": patterns.SKIPPED}


@pytest.mark.parametrize("lag", [0, 1])
def test_values_give_away_identifiers_dates_and_later_returns(lag):
    frame = stocks(n_months=96)
    returns = frame.groupby("id")["ret"]
    year = sum(np.log1p(returns.shift(-lag - ahead)) for ahead in range(12))
    later = {
        "y1": 100 * returns.shift(-lag),
        "y2": -returns.shift(-lag - 3),
        "y3": np.expm1(year),
        "y4": returns.shift(-lag).groupby(frame["date"]).rank(),
    }
    frame = frame.assign(
        **later,
        firm=7 * frame["id"],
        stamp=frame["date"].dt.strftime("%Y%m28").astype(int),
        reversal=returns.shift(1 - lag),
        predictor=frame["a"] + 2 * returns.shift(-lag),
        dummy=frame["id"] % 2,
        name="Acme",
        filed=frame["date"].dt.to_timestamp(),
        nothing=np.nan,
    )
    panel = panel_of(frame, lag=lag)
    assert taken(panel) == ["a", "b", "reversal", "predictor", "dummy"]
    assert passed_over(panel) == dict.fromkeys(later, patterns.LATER_RETURN) | {
        "id": patterns.IDENTIFIER,
        "firm": patterns.IDENTIFIER,
        "ret": patterns.RETURN,
        "stamp": patterns.DATE,
        "name": patterns.TEXT,
        "filed": patterns.TEXT,
        "nothing": patterns.ALWAYS_MISSING,
    }
    assert "passed over, as always missing: nothing" in format_audit(panel)


@pytest.mark.parametrize(
    ("kind", "keys", "returns", "others", "wanted"),
    [
        ("gkx", ["permno", "DATE"], "RET", "prc SHROUT mve0 sic2", "mvel1 retvol sin idiovol ms"),
        ("osap", ["permno", "yyyymm"], "ret", "", "IndRetBig ReturnSkew DivYieldST ExchSwitch"),
        (
            "jkp",
            ["id", "eom"],
            "ret_exc_lead1m",
            "date permno permco gvkey iid sic naics gics ff49 crsp_shrcd comp_exchg adjfct fx "
            "ret ret_exc ret_local ret_lag_dif source_crsp",
            "ret_1_0 ret_12_1 seas_1_1an bidaskhl_21d zero_trades_21d age prc",
        ),
    ],
)
def test_the_templates_take_a_vendors_characteristics(
    tmp_path, kind, keys, returns, others, wanted
):
    shown = recipe_template(kind).partition("# [columns]")[2].partition("\n\n")[0]
    shown = "[columns]" + re.sub("(?m)^# ", "", shown).replace(f"{kind}.", "t.")
    assert tomllib.loads(shown)["ranks"]["fill"] == "middle"
    filler = [f"x{i}" for i in range(10)]
    frame = stocks(
        n_months=12, names=[*(f"_{name}" for name in others.split()), *wanted.split(), *filler]
    )
    frame = frame.rename(columns={"id": keys[0], "date": keys[1], "ret": returns})
    frame.rename(columns=lambda name: name.lstrip("_")).to_csv(tmp_path / "t.csv")
    source = f'kind = "{kind}"\nfile = "t.csv"\n{shown}'
    panel = build(tmp_path, recipe(tmp_path, source, "# ranks", f'formula = "{returns}"'))
    assert taken(panel) == wanted.split() + filler


def test_a_column_that_is_used_by_name_is_not_taken_again():
    frame = stocks(names="abcde").assign(group=lambda frame: frame["id"] % 3)
    named = {"size": "a", "inv": "-b", "c": "c + d", "r2_1": "ret"}
    panel = panel_of(frame, characteristics=named, category="group", screens=["e > -9"])
    assert taken(panel) == [*named, "d", "e"]


@pytest.mark.parametrize(
    ("take", "skip", "message"),
    [
        (["mom*"], [], r"columns.take: 'mom\*' matches no column of assets"),
        (["*"], ["aa"], "columns.skip: 'aa' matches no column.*Did you mean 'a'"),
        (["id", "ret"], [], "takes no column: assets.id is an identifier"),
        (["name"], [], "takes no column: assets.name is text"),
        ([], ["a"], "give `take` too"),
        ("*", [], "columns.take"),
    ],
)
def test_patterns_that_come_to_nothing_are_refused(take, skip, message):
    with pytest.raises(SettingsError, match=message):
        panel_of(stocks(n_months=6).assign(name="Acme"), take, skip)


def test_a_pattern_needs_a_long_table(tmp_path):
    with pytest.raises(SettingsError, match="needs a long table"):
        build_table(tmp_path, stocks().to_csv(), top='columns.take = ["ff.*"]')


@pytest.mark.parametrize("batch_rows", [7, 1000])
def test_text_may_start_late_but_a_word_among_numbers_is_an_error(monkeypatch, batch_rows):
    monkeypatch.setattr(formats, "BATCH_ROWS", batch_rows)
    frame = stocks(n_assets=3, n_months=7)
    frame["note"] = np.where(frame.index < 14, None, "restated")
    assert passed_over(panel_of(frame))["note"] == patterns.TEXT
    frame["a"] = np.where(frame.index < 14, frame["a"].astype(str), "secret")
    with pytest.raises(DataError, match="'a' holds 'secret'.*missing"):
        panel_of(frame)


def test_400_characteristics_get_a_short_description():
    frame = stocks(n_assets=4, n_months=12, names=[f"signal{i}" for i in range(400)])
    frame.loc[::2, "signal333"] = np.nan
    text = twopass.describe_panel(panel_of(frame, ranks={"fill": "middle"}))
    assert len(text) < 3000
    assert re.search(r"\d%  signal333", text)


def test_the_china_recipe_keeps_stocks_with_accounts(tmp_path):
    frame = stocks(n_months=12, names=["bm", "roe"]).rename(columns={"date": "yyyymm"})
    frame["market_cap"] = 1.5 + frame.index
    frame["dollar_volume"] = 1e6 * frame["market_cap"]
    frame["days"] = 20
    frame.loc[frame["id"] == 10001, "bm"] = np.nan
    frame.loc[frame["id"] == 10002, "roe"] = np.nan
    (tmp_path / "china").mkdir()
    frame.to_csv(tmp_path / "china" / "monthly.csv.gz", index=False)
    panel = build_panel(RECIPES / "china_all.toml", data_dir=tmp_path)
    assert taken(panel) == ["r2_1", "bm", "roe", "market_cap", "dollar_volume"]
    assert "10001" not in panel["asset"]
    assert (panel["characteristics"].sel(asset="10002", characteristic="roe") == 0).all()


def test_row_numbers_counts_of_months_and_open_dates_are_passed_over():
    frame = stocks()
    month = frame["date"].astype("int64")
    frame = frame.assign(
        X=frame.index + 1,
        mdate=month + 120,
        yearmon=1970 + month / 12,
        market=frame.groupby("date")["ret"].transform("mean"),
        leaves=np.where(frame["id"] % 4 == 0, 19700630, 99991231),
        dlstdt=3000 + frame["id"] % 3,
        age=month + 100 + frame["id"] % 5,
        rare=(frame.index == 100).astype(int),
    )
    panel = panel_of(frame)
    assert taken(panel) == ["a", "b", "age", "rare"]
    reasons = passed_over(panel)
    assert reasons["X"] == patterns.IDENTIFIER
    assert reasons["leaves"] == reasons["dlstdt"] == patterns.DATE
    assert reasons["mdate"] == reasons["yearmon"] == reasons["market"] == patterns.COMMON


@pytest.mark.parametrize("lag", [3, 6, 9, 12])
def test_a_long_lag_does_not_hide_next_years_return(lag):
    frame = stocks(n_months=96)
    returns = frame.groupby("id")["ret"]
    frame["y"] = sum(returns.shift(-ahead) for ahead in range(1, 13))
    frame["momentum"] = sum(returns.shift(back) for back in range(12))
    assert taken(panel_of(frame, lag=lag)) == ["a", "b", "momentum"]


@pytest.mark.parametrize("batch_rows", [7, 1000])
def test_numbers_below_a_run_of_words_are_no_text(monkeypatch, batch_rows):
    monkeypatch.setattr(formats, "BATCH_ROWS", batch_rows)
    frame = stocks(n_assets=3, n_months=7)
    frame["a"] = np.where(frame.index < 7, "NM", frame["a"].astype(str))
    with pytest.raises(DataError, match="'a' holds 'NM'.*missing"):
        panel_of(frame)
