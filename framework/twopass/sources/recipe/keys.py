"""The keys of a recipe."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from twopass.settings import Settings
from twopass.sources import limits
from twopass.sources.readers.source import Source


def _check_month(value: object) -> str:
    """Return a month as YYYY-MM, from such text or from any date or period within it."""
    if isinstance(value, pd.Period) and value.asfreq("M", "start") == value.asfreq("M", "end"):
        value = value.start_time
    text = str(value) if isinstance(value, str | datetime.date | np.datetime64) else repr(value)
    # Drop the day and the time that may follow YYYY-MM.
    text = re.sub(r"(?<=^.{7})-[0-3][0-9]([ T][0-9].*)?$", "", text)
    if not re.fullmatch(r"[0-9]{4}-(0[1-9]|1[0-2])", text):
        raise ValueError(f'write a month as "1963-07", not {text!r}.')
    if not limits.FIRST_YEAR <= int(text[:4]) <= limits.LAST_YEAR:
        raise ValueError(f"{text} is outside the years {limits.FIRST_YEAR} to {limits.LAST_YEAR}.")
    return text


Month = Annotated[str, BeforeValidator(_check_month)]
Formulas = Sequence[str] | dict[str, str]


class Returns(Settings):
    """Where the assets' returns are, and whether the risk-free rate is already taken off."""

    formula: str
    excess: bool | None = None
    keep_between: Sequence[float] | None = None

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        bounds = self.keep_between
        if bounds is not None and not (len(bounds) == 2 and bounds[0] < bounds[1]):
            raise ValueError("keep_between is [lowest, highest], in decimals.")
        return self


class PanelFactor(Settings):
    """A factor made of the panel's own assets: the market or, with `sort`, a long-short sort."""

    sort: str | None = None
    long: Literal["high", "low"] = "high"
    share: Annotated[float, Field(gt=0, le=0.5)] = 0.3
    weights: str = "equal"
    min_assets: Annotated[int, Field(ge=1)] = 1

    @model_validator(mode="after")
    def _check_sort(self) -> Self:
        if self.sort is None and {"long", "share"} & self.model_fields_set:
            raise ValueError("long and share describe a sort: give `sort` too.")
        return self


class Ranks(Settings):
    """How characteristics are ranked within each month, and whether their gaps are filled."""

    scale: Literal["centered", "uniform", "symmetric", "normal", "none"] = "centered"
    among: Literal["eligible", "complete", "all"] = "eligible"
    ties: Literal["average", "min", "max"] = "average"
    fill: Literal["none", "middle"] = "none"
    min_known: Annotated[int, Field(ge=0)] = 1

    @model_validator(mode="after")
    def _check_fill(self) -> Self:
        if self.fill == "none":
            if "min_known" in self.model_fields_set:
                raise ValueError('min_known says whose gaps are filled: set fill = "middle" too.')
        elif self.scale == "none":
            raise ValueError(
                'with scale = "none" there is no middle rank to fill with. The formula '
                '"fill(x, quantile(x, 0.5))" fills with the median.'
            )
        elif self.among == "complete":
            raise ValueError('among = "complete" ranks no asset that has a gap to fill.')
        return self


class Columns(Settings):
    """The columns that become characteristics by pattern: those to `take`, less those to `skip`."""

    take: Sequence[str] = ()
    skip: Sequence[str] = ()

    @model_validator(mode="after")
    def _check_skip(self) -> Self:
        if self.skip and not self.take:
            raise ValueError("skip leaves out some of what a pattern takes: give `take` too.")
        return self


class Recipe(Settings):
    """All the keys that turn a set of files into a panel. `docs/recipes.md` explains each."""

    title: str = ""
    caveat: str = ""
    country: str | None = None
    start: Month | None = None
    end: Month | None = None
    data_dir: str = "."
    sources: dict[str, Source]
    returns: Returns
    risk_free: str | Annotated[float, Field(ge=-0.01, le=0.025)] | None = None
    market_cap: str | None = None
    category: str | None = None
    cost: str | None = None
    daily_volume: str | None = None
    factors: Formulas = ()
    panel_factors: dict[str, PanelFactor] = Field(default_factory=dict)
    instruments: Formulas = ()
    characteristics: Formulas = ()
    columns: Columns = Field(default_factory=Columns)
    listed: Literal["month-before", "always"] = "month-before"
    screens: Formulas = ()
    ranks: Ranks = Field(default_factory=Ranks)

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start, {self.start}, is after end, {self.end}.")
        if both := sorted(set(self.panel_factors) & set(by_label(self.factors, self.sources))):
            raise ValueError(f"{both[0]!r} is in factors and in panel_factors. Rename one.")
        if (count := len(self.panel_factors)) > limits.FACTORS:
            raise ValueError(f"{count:,} panel_factors are over the limit of {limits.FACTORS}.")
        for name in self.sources:
            if not name.isidentifier():
                raise ValueError(f"name the source {name!r} with letters, digits and _ only.")
        self._check_formulas("factors", self.factors, limits.FACTORS)
        self._check_formulas("instruments", self.instruments, limits.INSTRUMENTS)
        self._check_formulas("characteristics", self.characteristics, limits.CHARACTERISTICS)
        return self

    def _check_formulas(self, key: str, formulas: Formulas, limit: int) -> None:
        if len(formulas) > limit:
            raise ValueError(f"{len(formulas):,} {key} are over the limit of {limit}.")
        if len(by_label(formulas, self.sources)) < len(formulas):
            raise ValueError(f"{key} holds a name twice. Write it as a table, with new names.")


def by_label(formulas: Formulas, sources: Mapping[str, Source]) -> dict[str, str]:
    """Return the formulas by their labels in the panel. In a list, "ff.SMB" is labelled SMB."""
    if isinstance(formulas, dict):
        return formulas
    labelled = {}
    for text in formulas:
        source, _, rest = text.partition(".")
        label = rest if source in sources and rest else text
        if re.fullmatch("`[^`]*`", label):
            label = label.strip("`")
        labelled[label] = text
    return labelled
