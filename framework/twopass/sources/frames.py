"""A panel from tables in memory, by the same steps as from files."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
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
    python_value,
    refuse_long_frame,
    with_asset_level,
    with_keys_as_columns,
)
from twopass.sources.readers.base import Reader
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
    columns: Mapping[str, Sequence[str]] | None = None,
    market_cap: str | Frame | None = None,
    category: str | Frame | Mapping[Any, Any] | None = None,
    cost: str | Frame | None = None,
    daily_volume: str | Frame | None = None,
    screens: Sequence[str] | Mapping[str, str] = (),
    lag: int | None = None,
    panel_factors: Mapping[str, Mapping[str, Any]] | None = None,
    instruments: Frame | None = None,
    instrument_lag: int | None = None,
    ranks: Mapping[str, str | int] | None = None,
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
        columns: More characteristics from a long `assets`, with the keys of a recipe's
            `[columns]`: `{"take": ["*"], "skip": ["price"]}`.
        market_cap: A column, a formula or a wide frame.
        category: A group such as the industry, in text or numbers: a column, a formula or a wide
            frame, which are lagged by `lag`; or a series or dict with one value for each asset.
        cost: What is paid on each unit traded, such as half the bid-ask spread: a column, a
            formula or a wide frame, lagged by `lag`. It is a decimal, whatever `units` says.
        daily_volume: The money traded on an average day of the month, given like `cost`.
        screens: Conditions such as "price >= 5", judged on what was known at the end of t-1.
        lag: For the assets' columns: 1 if row t was known at the end of month t, 0 if they are
            lagged already. Required if any but the returns is used.
        panel_factors: Factors made of the assets themselves, with the keys of a recipe's
            `[panel_factors]`: `{"market": {}, "reversal": {"sort": "ret", "long": "low"}}`.
        instruments: A column for each instrument.
        instrument_lag: As `lag`, and required with `instruments`.
        ranks: The keys `scale`, `among`, `ties`, `fill` and `min_known` of a recipe's `[ranks]`.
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
        missing: Words or numbers that stand for a missing value. A category such as "NA" is a
            label, unless it is listed here.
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
    _check_by_frame("monthly", monthly, example={"factors": "compound"})
    _check_by_frame("shift", shifts, example={"factors": 1})
    dialect = {
        "date_format": date_format,
        "duplicates": duplicates,
        "decimal": decimal,
        "missing": missing,
        "time_zone": time_zone,
    }
    sources = _FrameSources(date, dialect, monthly or {}, shifts)

    if isinstance(assets, pd.Series) and assets.index.nlevels > 1 and returns == "ret":
        if assets.name is not None:
            returns = str(assets.name)
        assets = assets.rename(returns)
    assets = as_pandas("assets", assets)
    if asset is None:
        assets, asset = with_asset_level(assets, date)
    if asset is None and duplicates == "refuse":
        refuse_long_frame(with_keys_as_columns("assets", assets, date, None), date, returns)
    if asset is None:
        sources.add("assets", assets, units=units, lag=lag, wide=returns)
        asset_columns = [f"assets.{returns}"]
    else:
        asset_columns = sources.add("assets", assets, units=units, lag=lag, asset=asset)

    def formula(value: str | Frame, name: str) -> str:
        """Return the formula for an argument that is a column, a formula or a wide frame."""
        if isinstance(value, str):
            return f"assets.{value}" if f"assets.{value}" in asset_columns else value
        if isinstance(value, Real):
            raise SettingsError(f"{name} is a column, a formula or a wide frame, not a number.")
        return sources.add_wide(name, value, lag)

    if factors is not None:
        sources.add("factors", factors, units=factor_units or units)
    if isinstance(category, pd.Series | Mapping):
        category = sources.add_categories(pd.Series(category))
    common = _separate_factors_from_rate(sources, risk_free, factor_units or units)
    if instruments is not None and instrument_lag is None:
        raise SettingsError(
            "Give instrument_lag: 1 if row t of the instruments was known at the end of month t, "
            "0 if they are lagged already."
        )
    for name, value in (("characteristics", characteristics), ("screens", screens)):
        if isinstance(value, str) or hasattr(value, "columns") or not isinstance(value, Iterable):
            raise SettingsError(f"{name} is a list or a dict, not a {type(value).__name__}.")
    if not isinstance(characteristics, Mapping):
        characteristics = {name: name for name in python_value(list(characteristics))}
    table: dict[str, Any] = {
        "title": title,
        "start": start,
        "end": end,
        "returns": {"formula": formula(returns, "returns"), "excess": excess},
        "risk_free": common.risk_free,
        "market_cap": None if market_cap is None else formula(market_cap, "market_cap"),
        "category": None if category is None else formula(category, "category"),
        "cost": None if cost is None else formula(cost, "cost"),
        "daily_volume": None if daily_volume is None else formula(daily_volume, "daily_volume"),
        "factors": [f"factors.{name}" for name in common.factors],
        "panel_factors": dict(panel_factors or {}),
        "screens": dict(screens) if isinstance(screens, Mapping) else list(screens),
        "columns": {} if columns is None else columns,
        "listed": listed,
        "ranks": dict(ranks or {}),
    }
    if instruments is not None:
        table["instruments"] = sources.add("instruments", instruments, lag=instrument_lag)
    table["characteristics"] = {
        name: formula(value, name) for name, value in characteristics.items()
    }
    table["sources"] = sources.keys
    recipe = Recipe._from_table(python_value(table), "panel_from_frames")
    panel = assemble(Definitions(recipe, sources.readers(recipe))).compute(scheduler="synchronous")
    check_block(panel).check()
    panel.attrs["audit"]["notes"] += [
        f"{name} is named like a risk-free rate, and so is no factor. "
        "To use it, name it in risk_free; if it is a factor, rename it."
        for name in common.named_like_rates
    ]
    return panel


def _check_by_frame(argument: str, value: object, example: Mapping[str, object]) -> None:
    """Refuse an argument that is not a dict by the names of the frames."""
    if value is not None and not (isinstance(value, Mapping) and set(value) <= _FRAMES):
        raise SettingsError(
            f"{argument} is a dict such as {example}, with keys among {', '.join(sorted(_FRAMES))}."
        )


@dataclass
class _FrameSources:
    """The user's frames, collected as the sources of a recipe.

    Attributes:
        date: The column of dates, in every frame.
        dialect: The keys of `Dialect` that all frames share.
        monthly: The key `monthly` of each source that has one.
        shifts: The key `shift` of each source that has one.
        frames: The frame of each source.
        keys: Each source's keys, as a recipe would hold them.
    """

    date: str
    dialect: Mapping[str, Any]
    monthly: Mapping[str, Any]
    shifts: Mapping[str, int]
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    keys: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, name: str, frame: Frame, **keys: Any) -> list[str]:
        """Make a frame a source, and return a formula for each of its columns."""
        self.frames[name] = with_keys_as_columns(
            name, as_pandas(name, frame), self.date, keys.get("asset")
        )
        self.keys[name] = {
            "kind": "table",
            "file": f"the frame {name}",
            "date": self.date,
            **self.dialect,
            "monthly": self.monthly.get(name),
            "shift": self.shifts.get(name, 0),
            **keys,
        }
        return [f"{name}.{column}" for column in self.columns(name)]

    def add_wide(self, name: str, frame: Frame, lag: int | None) -> str:
        """Add a frame with a column for each asset, and return the formula for its values."""
        source = f"wide{len(self.keys)}"
        self.add(source, frame, wide=name, lag=lag, file=f"the frame {name}")
        return f"{source}.{name}"

    def add_categories(self, by_asset: pd.Series) -> str:
        """Add one category for each asset, and return the formula for it."""
        self.frames["groups"] = pd.DataFrame({"asset": by_asset.index, "category": by_asset.array})
        self.keys["groups"] = {
            "kind": "attributes",
            "file": "the series category",
            "asset": "asset",
            "missing": self.dialect["missing"],
        }
        return "groups.category"

    def columns(self, name: str) -> list[str]:
        """Return the names of a source's columns, apart from that of the dates."""
        names = FrameTable(name, self.frames[name]).names
        return [column for column in names if not matches(self.date, [column])]

    def readers(self, recipe: Recipe) -> dict[str, Reader]:
        """Return a reader for each source, which reads its frame in place of a file."""
        readers = {}
        for name, source in recipe.sources.items():
            reader = READERS[source.kind](name, source, Path())
            reader.tables = [FrameTable(reader.origin, self.frames[name])]
            reader.key = ""
            reader.units_key = "units" if name == "assets" else "factor_units"
            readers[name] = reader
        return readers


@dataclass(frozen=True)
class _FactorsAndRate:
    """What the arguments `factors` and `risk_free` come to.

    Attributes:
        factors: The columns of the frame of factors that are factors.
        risk_free: The formula or the number for the risk-free rate, if there is one.
        named_like_rates: The columns that are left out only because of their names.
    """

    factors: list[str]
    risk_free: str | float | None
    named_like_rates: list[str]


def _separate_factors_from_rate(
    sources: _FrameSources, risk_free: str | float | Frame | None, units: Units
) -> _FactorsAndRate:
    """Find the risk-free rate, and keep it out of the factors. A series becomes a source."""
    has_factors = "factors" in sources.frames
    columns = sources.columns("factors") if has_factors else []
    rate: str | float | None = None
    rate_columns = ["RF"]
    if isinstance(risk_free, str):
        if not has_factors:
            raise SettingsError("risk_free names a column of factors. Without them, give a series.")
        rate = f"factors.{risk_free}"
        if matches(rate, [f"factors.{name}" for name in columns]):
            rate_columns.append(risk_free)
        else:
            # It is a formula, such as "tbill / 12", so each of its words may be a column.
            rate_columns += re.findall(r"\w+", risk_free)
    elif isinstance(risk_free, Real):
        rate = float(risk_free)
    elif risk_free is not None:
        rates = sources.add("risk_free", risk_free, units=units)
        if len(rates) != 1:
            raise SettingsError(f"risk_free is one series, not a frame of {len(rates)} columns.")
        rate = rates[0]
        rate_columns += sources.columns("risk_free")
    columns = [name for name in columns if not matches(name, rate_columns)]
    named_like_rates = [name for name in columns if _NAME_OF_A_RATE.fullmatch(name)]
    factors = [name for name in columns if name not in named_like_rates]
    return _FactorsAndRate(factors, rate, named_like_rates)
