"""A panel from tables in memory, by the same steps as from files."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from twopass.errors import SettingsError
from twopass.panel.schema import check_block
from twopass.sources.build.assemble import assemble
from twopass.sources.files.formats import FrameTable
from twopass.sources.files.names import matches
from twopass.sources.files.python_tables import (
    as_pandas,
    plain,
    refuse_long_frame,
    with_asset_level,
    with_keys_as_columns,
)
from twopass.sources.readers.kinds import READERS
from twopass.sources.readers.source import Units
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.keys import Recipe

# A pandas DataFrame or Series, a polars frame or an Arrow table.
Frame = Any
Month: TypeAlias = str | datetime.date | pd.Period | np.datetime64

_FRAMES = {"assets", "factors", "instruments", "risk_free"}
_NAME_OF_A_RATE = re.compile(
    r"(risk[-_. ]?free|riskless|r[-_.]?f(ree)?)([-_. ]?(rate|ret|return))?|t[-_. ]?bills?", re.I
)


def panel_from_frames(
    assets: Frame,
    factors: Frame | None = None,
    *,
    units: Units,
    excess: bool,
    factor_units: Units | None = None,
    date: str = "date",
    asset: str | None = None,
    returns: str = "ret",
    risk_free: str | float | Frame | None = None,
    characteristics: Sequence[str] | Mapping[str, str | Frame] = (),
    market_cap: str | Frame | None = None,
    category: str | Frame | Mapping[Any, Any] | None = None,
    screens: Sequence[str] | Mapping[str, str] = (),
    lag: int | None = None,
    panel_factors: Mapping[str, Mapping[str, Any]] | None = None,
    instruments: Frame | None = None,
    instrument_lag: int | None = None,
    ranks: Mapping[str, str] | None = None,
    listed: str = "month-before",
    start: Month | None = None,
    end: Month | None = None,
    monthly: Mapping[str, str | Mapping[str, str]] | None = None,
    shift: int | Mapping[str, int] = 0,
    date_format: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
    duplicates: str = "refuse",
    title: str = "",
) -> xr.Dataset:
    """Build a correctly timed panel, in memory, from pandas, polars or Arrow tables.

    Each frame has its dates in the column `date` or in its index.

    Args:
        assets: Long, with a row for each asset and month; or wide, with a column of returns for
            each asset.
        factors: A column for each factor, and perhaps one for the risk-free rate. A column named
            RF, risk_free or the like is never a factor.
            Without factors, only strategies that need none can run.
        units: "decimal" or "percent", for the returns.
        excess: Whether the risk-free rate is already taken off the returns.
        factor_units: For the factors and the risk-free rate, if they differ from `units`.
        date: The column of dates.
        asset: The column or index level of identifiers. Leave it out if `assets` is wide, or
            has an index of dates and identifiers.
        returns: The column of returns, or a formula. For a wide frame, its name in formulas.
        risk_free: A column of `factors`, which then is no factor, a series or a number; a
            rate a month.
        characteristics: Columns of `assets`; or, by name, formulas or wide frames.
        market_cap: A column, a formula or a wide frame.
        category: A group such as the industry, in text or numbers: a column, a formula or a wide
            frame, which are lagged by `lag`; or a series or dict with one value for each asset.
        screens: Conditions such as "price >= 5", judged on what was known at the end of t-1.
        lag: For the assets' columns: 1 if row t was known at the end of month t, 0 if they are
            lagged already. Required if any but the returns is used.
        panel_factors: Factors made of the assets themselves, with the keys of a recipe's
            `[panel_factors]`: `{"market": {}, "reversal": {"sort": "ret", "long": "low"}}`.
        instruments: A column for each instrument.
        instrument_lag: As `lag`, and required with `instruments`.
        ranks: The keys `scale`, `among` and `ties` of a recipe's `[ranks]`.
        listed: "month-before": an asset needs a row in t-1 to be eligible in t. Or "always".
        start: The first month, as YYYY-MM or a date. By default the first that all frames cover.
        end: The last month with returns. A row for the month after it follows, to be forecast.
        monthly: For daily frames, by argument: the rule that makes them monthly, "compound",
            "last", "mean" or "sum", or one for each column: `{"factors": "compound"}`.
        shift: The months by which to move `assets` if it is misdated, -1 being one earlier; or
            these by argument: `{"factors": 1}`.
        date_format: A `strptime` format for dates in ambiguous text.
        time_zone: The market's, such as "Asia/Tokyo", if the dates were converted to another.
        decimal: "." or ",", for numbers in ambiguous text.
        missing: Words or numbers that stand for a missing value.
        duplicates: "refuse" two different rows for one month, or keep the "first" or the "last".
        title: What reports call the panel.

    Returns:
        The panel, with its audit in `attrs`. `save_panel` stores it.

    Examples:
        >>> returns = pd.DataFrame({"A": [0.01, 0.03], "B": [0.02, -0.01]}, ["2020-01", "2020-02"])
        >>> dict(panel_from_frames(returns, units="decimal", excess=True).sizes)
        {'time': 3, 'asset': 2}
    """
    if not isinstance(date, str):
        raise SettingsError("date names one column. Join years and months in the frame first.")
    shifts = shift if isinstance(shift, Mapping) else {"assets": shift}
    for key, by_frame in (("monthly", monthly), ("shift", shifts)):
        if by_frame is not None and not (isinstance(by_frame, Mapping) and {*by_frame} <= _FRAMES):
            example = {"factors": "compound" if key == "monthly" else 1}
            raise SettingsError(
                f"{key} is a dict such as {example}, with keys among {', '.join(sorted(_FRAMES))}."
            )
    frames: dict[str, pd.DataFrame] = {}
    sources: dict[str, dict[str, Any]] = {}

    def add(name: str, frame: Any, **keys: Any) -> list[str]:
        """Make a frame a source, and return a formula for each of its columns."""
        frames[name] = with_keys_as_columns(name, as_pandas(name, frame), date, keys.get("asset"))
        common: dict[str, Any] = {
            "date": date,
            "date_format": date_format,
            "duplicates": duplicates,
        }
        common |= {"decimal": decimal, "missing": missing, "time_zone": time_zone}
        common |= {"monthly": (monthly or {}).get(name), "shift": shifts.get(name, 0)}
        sources[name] = {"kind": "table", "file": f"the frame {name}"} | common | keys
        columns = FrameTable(name, frames[name]).names
        return [f"{name}.{column}" for column in columns if not matches(date, [column])]

    def formula(value: str | Frame, name: str) -> str:
        if isinstance(value, str):
            return f"assets.{value}" if f"assets.{value}" in own else value
        source = f"wide{len(sources)}"
        add(source, value, wide=name, lag=lag)
        sources[source]["file"] = f"the frame {name}"
        return f"{source}.{name}"

    if isinstance(assets, pd.Series) and assets.index.nlevels > 1 and returns == "ret":
        returns = returns if assets.name is None else str(assets.name)
        assets = assets.rename(returns)
    assets = as_pandas("assets", assets)
    if asset is None:
        assets, asset = with_asset_level(assets, date)
    if asset is None and duplicates == "refuse":
        refuse_long_frame(with_keys_as_columns("assets", assets, date, None), date, returns)
    layout = {"wide": returns} if asset is None else {"asset": asset}
    own = add("assets", assets, units=units, lag=lag, **layout)
    own = [f"assets.{returns}"] if asset is None else own
    factor_list = [] if factors is None else add("factors", factors, units=factor_units or units)
    if isinstance(category, pd.Series | Mapping):
        groups = pd.Series(category)
        frames["groups"] = pd.DataFrame({"asset": groups.index, "category": groups.array})
        sources["groups"] = {"kind": "attributes", "file": "the series category", "asset": "asset"}
        category = "groups.category"
    rate: str | float | None = None
    not_factors = ["RF"]
    if isinstance(risk_free, str):
        if factors is None:
            raise SettingsError("risk_free names a column of factors. Without them, give a series.")
        rate = f"factors.{risk_free}"
        not_factors += [risk_free] if matches(rate, factor_list) else re.findall(r"\w+", risk_free)
    elif isinstance(risk_free, Real):
        rate = float(risk_free)
    elif risk_free is not None:
        rates = add("risk_free", risk_free, units=factor_units or units)
        if len(rates) != 1:
            raise SettingsError(f"risk_free is one series, not a frame of {len(rates)} columns.")
        rate = rates[0]
        not_factors.append(rate.removeprefix("risk_free."))
    factor_list = [f for f in factor_list if not matches(f.removeprefix("factors."), not_factors)]
    rates = [f for f in factor_list if _NAME_OF_A_RATE.fullmatch(f.removeprefix("factors."))]
    factor_list = [f for f in factor_list if f not in rates]
    if instruments is not None and instrument_lag is None:
        raise SettingsError(
            "Give instrument_lag: 1 if row t of the instruments was known at the end of month t, "
            "0 if they are lagged already."
        )
    for name, value in (("characteristics", characteristics), ("screens", screens)):
        if isinstance(value, str) or hasattr(value, "columns") or not isinstance(value, Iterable):
            raise SettingsError(f"{name} is a list or a dict, not a {type(value).__name__}.")
    if not isinstance(characteristics, Mapping):
        characteristics = {name: name for name in plain(list(characteristics))}
    table = {
        "title": title,
        "start": start,
        "end": end,
        "returns": {"formula": formula(returns, "returns"), "excess": excess},
        "risk_free": rate,
        "market_cap": None if market_cap is None else formula(market_cap, "market_cap"),
        "category": None if category is None else formula(category, "category"),
        "factors": factor_list,
        "panel_factors": dict(panel_factors or {}),
        "instruments": []
        if instruments is None
        else add("instruments", instruments, lag=instrument_lag),
        "characteristics": {name: formula(v, name) for name, v in characteristics.items()},
        "screens": dict(screens) if isinstance(screens, Mapping) else list(screens),
        "listed": listed,
        "ranks": dict(ranks or {}),
        "sources": sources,
    }
    recipe = Recipe._from_table(plain(table), "panel_from_frames")
    readers = {
        name: READERS[source.kind](name, source, Path()) for name, source in recipe.sources.items()
    }
    for name, reader in readers.items():
        reader.tables = [FrameTable(reader.origin, frames[name])]
        reader.key, reader.units_key = "", "units" if name == "assets" else "factor_units"
    panel = assemble(Definitions(recipe, readers)).compute(scheduler="synchronous")
    check_block(panel).check()
    panel.attrs["audit"]["notes"] += [
        f"{rate.removeprefix('factors.')} is named like a risk-free rate, and so is no factor. "
        "To use it, name it in risk_free; if it is a factor, rename it."
        for rate in rates
    ]
    return panel
