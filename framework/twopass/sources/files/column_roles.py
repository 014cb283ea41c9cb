"""The usual names of the columns in a file of prices, and the role that each name stands for."""

import re
from functools import lru_cache

from twopass.sources.files.names import fold

DATES = (
    *("Date", "<DATE>", "Datetime", "Timestamp", "trade_date"),
    *("Datum", "Data", "Day", "Time", "Dates"),
)
# By the recipe's key, in order of preference, and without case or punctuation.
_SPELLINGS = {
    role: spellings.split()
    for role, spellings in {
        "close": "close closelast closeprice closingprice zamkniecie schlusskurs pxlast last "
        "lastprice price",
        "adjusted_close": "adjclose adjustedclose closeadj closeadjusted adjcloseprice "
        "adjustedcloseprice adjusted adjprice adjustedprice adjustmentclose adjclosingprice "
        "adjustedclosingprice totalreturnindex totreturnindexgrossdvds totreturnind",
        "volume": "volume vol wolumen pxvolume",
        "open": "open openprice openingprice otwarcie erster pxopen adjopen",
        "high": "high highprice najwyzszy hoch pxhigh adjhigh",
        "low": "low lowprice najnizszy tief pxlow adjlow",
        "split": "adjfactor adjustmentfactor adjustfactor splitfactor splitratio splitcoefficient "
        "split splits stocksplit stocksplits",
        "dividend": "dividend dividends divcash dividendamount cashdividend exdividend",
    }.items()
}
_TICKERS = ("ticker", "symbol", "tic", "tickersymbol", "permno", "isin")
_CODE = re.compile(
    r"(ts|sc|sec|stk|stock|security|securities|instrument|company|local|wind|ds|asset|issue)"
    r"(code|cd|id|symbol|ticker)|code|ric|cusip|sedol|figi|gvkey|(证券|股票)?代码|(銘柄)?コード"
)
# Among a folder's files, such a column may number the rows or name the company.
VAGUE_IDENTIFIERS = ("asset", "stock", "id", "name")
_DATE_NAMES = {fold(name) for name in DATES}


@lru_cache(maxsize=1 << 12)
def bare_name(name: str) -> str:
    """Return a column's name without case or punctuation."""
    return re.sub(r"[\W_]", "", fold(name))


def role_of(name: str) -> str | None:
    """Return the role for which this is a usual name, such as "close" for PX_LAST, or None."""
    bare = bare_name(name)
    return next((role for role, spellings in _SPELLINGS.items() if bare in spellings), None)


def names_dates(name: str) -> bool:
    """Return whether this is a usual name for a column of dates."""
    return fold(name) in _DATE_NAMES


@lru_cache(maxsize=256)
def usual_column(role: str, names: tuple[str, ...]) -> str | None:
    """Return the column that has the most preferred of a role's usual names, or None."""
    # R's quantmod writes AAPL.Close, and Alpha Vantage "4. close".
    ends = {name: bare_name(name.rpartition(".")[2]) for name in names}
    known = {bare_name(name): name for name in reversed(names)}
    for spelling in _SPELLINGS[role]:
        if spelling in known:
            return known[spelling]
        if len(ending_so := [name for name, end in ends.items() if end == spelling]) == 1:
            return ending_so[0]
    return None


@lru_cache(maxsize=64)
def identifier_columns(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the columns that may identify a stock, with the most preferred first."""
    known = {bare_name(name): name for name in reversed(names)}
    codes = [bare for bare in reversed(known) if _CODE.fullmatch(bare)]
    order = [*_TICKERS, "asset", "stock", "id", "code", *codes, "name"]
    return tuple(known[bare] for bare in dict.fromkeys(order) if bare in known)


def names_tickers(name: str) -> bool:
    """Return whether a column of this name surely holds the stocks' identifiers."""
    return bare_name(name) in _TICKERS
