"""A made-up market, and its exports in CRSP's and Compustat's layouts.

10001 splits 2 for 1 in mid-March 1965. 10002 has no rows in August and September 1965. 10003 is
delisted in May 1966. 10004 crashes below $5 in February 1965. 10005 is a bank, 10006 an ADR, and
10007 leaves its exchange in 1966. 10008 has a fiscal year that ends in March.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tests.sources.helpers import RECIPES, build, write_common_files

PERMNOS = range(10001, 10009)
DELISTING_RETURN = -0.4


@dataclass
class Market:
    """Prices, shares and volumes as they were quoted; `factor` undoes later splits."""

    daily: pd.DataFrame
    monthly: pd.DataFrame
    annual: pd.DataFrame
    links: pd.DataFrame


def make_market(seed=0) -> Market:
    rng = np.random.default_rng(seed)
    days = pd.bdate_range("1963-01-01", "1966-12-31")
    stocks = []
    for permno in PERMNOS:
        ret = rng.normal(0, 0.012, len(days))
        if permno == 10004:
            ret[days == "1965-02-10"] = -0.97
        factor = np.where((permno == 10001) & (days < "1965-03-15"), 2.0, 1.0)
        stock = pd.DataFrame({"permno": permno, "date": days, "ret": ret, "factor": factor})
        stock["price"] = 40 * np.cumprod(1 + ret) * factor
        stock["volume"] = 100 * np.round(
            (300 + 9000 * abs(ret) + rng.uniform(0, 90, len(days))) / factor
        )
        stock["shrout"] = (5000 + 2 * np.cumsum(rng.integers(0, 3, len(days)))) / factor
        if permno == 10002:
            stock = stock[~stock["date"].between("1965-08-01", "1965-09-30")]
        if permno == 10003:
            stock = stock[stock["date"] < "1966-05-20"]
        stocks.append(stock)
    daily = pd.concat(stocks, ignore_index=True)
    monthly = (
        daily.assign(gross=1 + daily["ret"], month=daily["date"].dt.to_period("M"))
        .groupby(["permno", "month"], as_index=False)
        .agg(
            {"gross": "prod", "volume": "sum"}
            | dict.fromkeys(["date", "price", "shrout", "factor"], "last")
        )
    )
    monthly["ret"] = monthly.pop("gross") - 1
    permno, month = monthly["permno"], monthly["month"]
    monthly.loc[(month == "1963-01") | ((permno == 10002) & (month == "1965-10")), "ret"] = np.nan
    monthly["dlret"] = np.where((permno == 10003) & (month == "1966-05"), DELISTING_RETURN, np.nan)
    monthly["sic"] = np.where(permno == 10005, 6020, 3570)
    monthly["common"] = permno != 10006
    monthly["on_exchange"] = (permno != 10007) | (month < "1966-03")

    rows = [
        (p, pd.Timestamp(y, 3 if p == 10008 else 12, 31))
        for p in PERMNOS
        for y in range(1961, 1967)
    ]
    annual = pd.DataFrame(rows, columns=["permno", "datadate"])
    for item in ("at", "sale", "oiadp", "che", "dltt", "csho"):
        annual[item] = rng.uniform(10, 200, len(annual)).round(3)
    annual["ajex"] = np.where((annual["permno"] == 10001) & (annual["datadate"] < "1965"), 2.0, 1.0)
    links = pd.DataFrame(
        {"LPERMNO": PERMNOS, "LINKTYPE": "LC", "LINKPRIM": "P", "LINKDT": "19600101"}
    )
    links["LINKENDDT"] = np.where(links["LPERMNO"] == 10003, "19660519", "E")
    return Market(daily, monthly, annual, links.assign(gvkey=links["LPERMNO"] - 9000))


def legacy_monthly(market: Market) -> pd.DataFrame:
    m = market.monthly
    frame = pd.DataFrame(
        {
            "PERMNO": m["permno"],
            "date": m["date"].dt.strftime("%Y%m%d"),
            "SHRCD": np.where(m["common"], 11, 31),
            "EXCHCD": np.where(m["on_exchange"], 3, 0),
            "SICCD": m["sic"].astype(object).mask(m["permno"] == 10008, "Z"),
            "COMNAM": 'SMITH, "JONES" & CO',
            "DLSTCD": np.where(m["dlret"].notna(), "560", ""),
            "DLRET": m["dlret"],
            "PRC": m["price"] * np.where(m.index % 3, 1, -1),
            "VOL": m["volume"] / 100,
            "RET": m["ret"].astype(object).mask(m["ret"].isna(), np.where(m.index % 2, "C", "-66")),
            "SHROUT": m["shrout"],
            "CFACPR": m["factor"],
            "CFACSHR": m["factor"],
        }
    )
    # A month with two distributions comes twice.
    return pd.concat([frame, frame.iloc[[20]]]).sort_index()


def ciz_monthly(market: Market) -> pd.DataFrame:
    m = market.monthly
    return pd.DataFrame(
        {
            "permno": m["permno"],
            "siccd": m["sic"],
            "mthcaldt": m["date"],
            "mthprc": m["price"],
            "mthret": (1 + m["ret"]) * (1 + m["dlret"].fillna(0)) - 1,
            "delret": m["dlret"],
            "mthdelflg": np.where(m["dlret"].notna(), "P", "N"),
            "mthvol": m["volume"],
            "shrout": m["shrout"],
            "mthcumfacpr": m["factor"],
            "mthcumfacshr": m["factor"],
            "sharetype": np.where(m["common"], "NS", "AD"),
            "securitytype": "EQTY",
            "securitysubtype": "COM",
            "usincflg": "Y",
            "issuertype": "CORP",
            "primaryexch": np.where(m["on_exchange"], "Q", "X"),
            "conditionaltype": "RW",
            "tradingstatusflg": "A",
        }
    )


def daily_file(market: Market, ciz: bool) -> pd.DataFrame:
    names = ["PERMNO", "date", "RET", "PRC", "VOL", "CFACPR", "CFACSHR"]
    if ciz:
        names = ["PERMNO", "DlyCalDt", "DlyRet", "DlyPrc", "DlyVol", "DlyCumFacPr", "DlyCumFacShr"]
    columns = ["permno", "date", "ret", "price", "volume", "factor", "factor"]
    return market.daily[columns].set_axis(names, axis=1)


def compustat_file(market: Market) -> pd.DataFrame:
    gvkeys = [f"{permno - 9000:06}" for permno in market.annual["permno"]]
    frame = market.annual.drop(columns="permno").assign(
        GVKEY=gvkeys, indfmt="INDL", consol="C", popsrc="D", datafmt="STD", curcd="USD"
    )
    return pd.concat([frame, frame.iloc[:5].assign(indfmt="FS", at=1.0)], ignore_index=True)


def export(market: Market, folder: Path, ciz=False, **replacements: pd.DataFrame) -> None:
    write_common_files(folder)
    (folder / "wrds").mkdir(exist_ok=True)
    files = {
        "crsp_monthly": ciz_monthly(market) if ciz else legacy_monthly(market),
        "crsp_daily": daily_file(market, ciz),
        "compustat_annual": compustat_file(market),
        "ccm_link": market.links,
    }
    for name, frame in (files | replacements).items():
        # The content decides the format, and plain text is quicker to write.
        frame.to_csv(folder / "wrds" / f"{name}.csv.gz", index=False, compression=None)


def build_shipped(folder: Path, name="crsp_compustat", scale="none", edits=()):
    """The panel of a shipped recipe, on the files in `folder`."""
    text = (RECIPES / f"{name}.toml").read_text(encoding="utf-8")
    text = re.sub(r"(?m)^(end|data_dir) = .*$", "", text)
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    return build(folder, f'ranks.scale = "{scale}"\n{text}')
