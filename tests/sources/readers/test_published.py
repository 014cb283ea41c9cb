"""Each published layout has its own timing, and every template imports."""

import re
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.sources import wrds
from tests.sources.helpers import (
    MONTHS,
    RF,
    TABLE,
    at,
    build,
    build_table,
    french_factors,
    goyal_welch,
    recipe,
    write,
)
from tests.sources.readers.test_french import portfolio_file
from twopass.errors import SettingsError
from twopass.sources import TEMPLATE_KINDS, recipe_template

LONG = "id,date,ret\n" + "".join(f"A,{month},0.01\n" for month in MONTHS[:12])
# Every value tells the month of its row: 3 in March, and a return of 3%.
DAYS = MONTHS[:12].to_timestamp(how="end").normalize()
N = DAYS.month


def build_vendor(folder, kind, frame, returns, characteristics, keys=""):
    frame.to_csv(folder / "t.csv", index=kind == "fnw", quoting=2 * (kind == "fnw"))
    source, top = f'kind = "{kind}"\nfile = "t.csv"\n{keys}', f"characteristics = {characteristics}"
    return build(folder, recipe(folder, source, top, f'formula = "{returns}"'))


def march(panel, *names):
    return [at(panel, name, "10001", "1963-03") for name in names]


def test_gkx_is_lagged_already(tmp_path):
    frame = pd.DataFrame(
        {"permno": 10001, "DATE": DAYS.strftime("%Y%m%d"), "mvel1": N, "RET": N / 100}
    )
    panel = build_vendor(tmp_path, "gkx", frame.assign(mve0=N), "RET", ["mvel1", "RET", "mve0"])
    assert march(panel, "returns", "mvel1", "RET") == pytest.approx([0.03 - RF, 3, 0.02])
    assert march(panel, "mve0") == [2]


def test_the_gkx_template_turns_asset_growth_back(tmp_path):
    formula = tomllib.loads(recipe_template("gkx"))["characteristics"]["inv"]
    frame = pd.DataFrame({"permno": 10001, "DATE": DAYS, "RET": 0.01, "agr": -0.09})
    formulas = f'{{ inv = "{formula.replace("gkx.", "")}" }}'
    assert march(build_vendor(tmp_path, "gkx", frame, "RET", formulas), "inv") == [0.09]


def test_with_a_lag_of_1_no_rank_depends_on_who_has_a_row(tmp_path):
    frame = pd.DataFrame({"permno": np.repeat([10001, 10002], 12), "DATE": [*DAYS, *DAYS]})
    frame = frame.assign(RET=0.01, mvel1=frame.index)
    source, top = 'kind = "gkx"\nfile = "t.csv"\nlag = ', 'characteristics = ["mvel1"]'

    def rank(rows, lag):
        frame[:rows].to_csv(tmp_path / "t.csv")
        text = recipe(tmp_path, source + lag, top, 'formula = "RET"', "centered")
        return march(build(tmp_path, text), "mvel1")

    assert rank(24, "0") != rank(14, "0")
    assert rank(24, "1") == rank(14, "1") == [-0.25]


def test_fnw_is_lagged_already_but_for_its_price(tmp_path):
    frame = pd.DataFrame({"yy": 1963, "mm": N, "date": DAYS, "permno": "10,001"})
    frame = frame.assign(ret=N / 100, prc=N, lme=N)
    panel = build_vendor(tmp_path, "fnw", frame, "ret", ["lme", "prc"])
    assert march(panel, "returns", "lme", "prc") == pytest.approx([0.03 - RF, 3, 2])
    assert panel.attrs["audit"]["sources"]["t"]["lags"] == {"lme": 0, "prc": 1}
    with pytest.raises(SettingsError, match="lag of 0 for t.prc would show the future"):
        build_vendor(tmp_path, "fnw", frame, "ret", ["prc"], "lag = 0")


@pytest.mark.parametrize("returns", ["ret", "ret_exc", "ret_exc_lead1m"])
def test_jkp_returns_land_in_their_own_month(tmp_path, returns):
    frame = pd.DataFrame({"id": 10001.0, "eom": DAYS, "excntry": "USA", "obs_main": 1, "me": N})
    frame = frame.assign(ret=N / 100 + RF, ret_exc=N / 100, ret_exc_lead1m=(N + 1) / 100)
    frame["exch_main"] = (N < 6).astype(float)
    frame = pd.concat([frame, frame.assign(id=3e8, excntry="DEU"), frame.assign(obs_main=0, me=0)])
    panel = build_vendor(tmp_path, "jkp", frame, returns, ["me", "ret_exc_lead1m"])
    assert list(panel["asset"].values) == ["10001"]
    assert march(panel, "returns", "me", "ret_exc_lead1m") == pytest.approx([0.03, 2, 0.02])
    assert at(panel, "eligible", "10001", "1963-06")
    assert at(panel, "returns", "10001", "1963-06") == pytest.approx(0.06)
    assert not at(panel, "eligible", "10001", "1963-07")


def test_a_table_with_next_months_return(tmp_path):
    text = pd.DataFrame({"id": "10001", "date": DAYS, "ret": (N + 1) / 100, "x": N}).to_csv()
    panel = build_table(
        tmp_path, text, TABLE + 'next_month = ["ret"]', 'characteristics = ["x", "ret"]'
    )
    assert march(panel, "returns", "x", "ret") == pytest.approx([0.03, 2, 0.02])


@pytest.mark.parametrize("form", ["csv", "spreadsheet", "new workbook"])
def test_goyal_welch(tmp_path, form):
    frame, path = goyal_welch(), tmp_path / "gw"
    if form == "new workbook":
        with path.open("wb") as stream, pd.ExcelWriter(stream, engine="openpyxl") as book:
            frame.rename(columns={"yyyymm": "yyyyq"}).to_excel(book, sheet_name="Quarterly")
            frame.rename(columns={"Index": "price", "D12": "d12"}).to_excel(
                book, sheet_name="Monthly"
            )
    elif form == "csv":
        frame.assign(Index=frame["Index"].map("{:,.2f}".format)).to_csv(path, index=False)
    else:
        frame.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16")
    source = TABLE + '[sources.gw]\nkind = "goyal-welch"\nfile = "gw"'
    top = 'instruments = ["dp", "def_spread", "term_spread", "ntis", "svar", "infl"]'
    panel = build_table(tmp_path, LONG, source, top)
    row = frame.iloc[1]
    expected = [
        np.log(row.D12 / row.Index),
        row.BAA - row.AAA,
        row.lty - row.tbl,
        row.ntis,
        row.svar,
    ]
    assert panel.attrs["audit"]["start"] == "1963-03"
    np.testing.assert_allclose(panel["instruments"][0], [*expected, frame["infl"][0]])


def test_goyals_full_sample_estimates_are_refused(tmp_path):
    goyal_welch().assign(fbm=0.1).to_csv(tmp_path / "gw.csv")
    source = TABLE + '[sources.gw]\nkind = "goyal-welch"\nfile = "gw.csv"'
    with pytest.raises(SettingsError, match="gw.fbm is estimated on the full sample"):
        build_table(tmp_path, LONG, source, 'instruments = ["fbm"]')


def test_fred_needs_its_lag_and_skips_holidays(tmp_path):
    days = "1962-12-31,4.00\n1963-01-02,4.10\n1963-01-30,4.20\n1963-01-31,.\n1963-02-28,4.30\n"
    write(tmp_path / "DGS10.csv", "observation_date,DGS10\n" + days)
    source = TABLE + '[sources.r]\nkind = "fred"\nfile = "DGS10.csv"\nduplicates = "last"\n'
    with pytest.raises(SettingsError, match="sources.r.lag"):
        build_table(tmp_path, LONG, source, 'instruments = ["DGS10"]')
    panel = build_table(tmp_path, LONG, source + "lag = 1", 'instruments = ["DGS10"]')
    assert list(panel["instruments"].values[:, 0]) == [4.0, 4.2, 4.3]
    assert panel.attrs["audit"]["forecast_month"] == "1963-03"
    panel = build_table(
        tmp_path, LONG, source + "lag = 1", 'instruments = ["DGS10"]\nend = "1963-03"'
    )
    assert "There is no row to forecast: 1963-04 lacks DGS10" in panel.attrs["audit"]["notes"][0]


def test_a_quarter_dated_at_its_start_is_not_known_within_it(tmp_path):
    quarters = pd.date_range("1962-01-01", periods=8, freq="QS")
    pd.DataFrame({"DATE": quarters, "GDP": range(8)}).to_csv(tmp_path / "GDP.csv")
    source = TABLE + '[sources.g]\nkind = "fred"\nfile = "GDP.csv"\nlag = '
    top = 'instruments.gdp = "carry(GDP, 2)"'
    with pytest.raises(SettingsError, match="every 3 months.*lag of 2 would show the future"):
        build_table(tmp_path, LONG, source + "2", top)
    panel = build_table(tmp_path, LONG, source + "3", top)
    assert list(panel["instruments"].values[:4, 0]) == [3, 3, 3, 4]
    panel = build_table(tmp_path, LONG, source.replace("fred", "table") + "2", top)
    assert "a lag below 3 shows the future" in panel.attrs["audit"]["sources"]["g"]["notes"][0]


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    """A folder with every file that a template names."""
    folder = tmp_path_factory.mktemp("downloads")
    market = wrds.make_market()
    wrds.export(market, folder)
    folder /= "wrds"
    texts = {
        "F-F_Research_Data_5_Factors_2x3": french_factors(
            ("Mkt-RF", "SMB", "HML", "RMW", "CMA", "RF")
        ),
        "F-F_Momentum_Factor": french_factors(["Mom"]),
        "25_Portfolios_5x5": portfolio_file(),
        "49_Industry_Portfolios": portfolio_file(),
    }
    for name, text in texts.items():
        with zipfile.ZipFile(folder / f"{name}_CSV.zip", "w") as archive:
            archive.writestr(f"{name}.csv", text)
    goyal_welch().to_excel(folder / "PredictorData2024.xlsx", index=False)
    for name in ("GS10", "TB3MS", "CPIAUCSL"):
        pd.DataFrame({"DATE": MONTHS.to_timestamp(), name: MONTHS.month}).to_csv(
            folder / f"{name}.csv"
        )
    m = market.monthly
    m.pivot(index="month", columns="permno", values="ret").to_csv(
        folder / "returns.csv", index_label="date"
    )
    keys = m[["permno", "date", "ret", "price"]].assign(
        id=m["permno"], me=m["price"], excntry="USA"
    )
    keys = keys.assign(eom=m["date"], yyyymm=m["month"])
    keys.to_csv(folder / "stocks.csv")
    for kind in ("osap", "gkx", "jkp", "fnw"):
        text = recipe_template(kind)
        columns = dict.fromkeys(re.findall(rf'"-?{kind}\.(\w+)"', text), m["price"] / 1000)
        name = re.search(rf'kind = "{kind}"\nfile = "(.*)"', text)[1]
        keys.assign(**columns).to_csv(folder / name)
    return folder


@pytest.mark.parametrize(
    "kind", sorted({*TEMPLATE_KINDS} - {"prices", "prices-index-accounts", "campaign"})
)
def test_every_template_imports(downloads, kind):
    panel = build(downloads, recipe_template(kind).replace("# lag = 1", "lag = 1"))
    assert panel.sizes["factor"] == 6
    assert panel.attrs["audit"]["assets_a_month"]["observed"]["max"] >= 2
    assert panel.attrs["audit"]["sources"]["gw"]["lags"].get("infl", 2) == 2


def test_an_unknown_template():
    with pytest.raises(SettingsError, match="Did you mean 'french'"):
        recipe_template("frensh")
