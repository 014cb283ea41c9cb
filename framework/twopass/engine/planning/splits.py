"""Which variables a fit may use, and which months it trains on and forecasts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator, Field, model_validator

from twopass.contract.data import Variables
from twopass.errors import SettingsError, suggest
from twopass.panel.schema import complete_months, labels_of, months_of
from twopass.settings import Settings


def _period(value: Any) -> tuple[str, str]:
    if getattr(value, "ndim", None) == 1:
        value = list(np.asarray(value))
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(
            f'give a first and a last month, as ["2000-01", "2009-12"], not {value!r}.'
        )
    first, last = map(parse_month, value)
    if first > last:
        raise ValueError(f"it starts in {first}, after its end in {last}.")
    return first, last


def parse_month(value: Any) -> str:
    """A month as YYYY-MM, from such text or from a date in it."""
    if isinstance(value, xr.DataArray) and not value.ndim:
        value = value.values[()]
    text = str(value).strip() if isinstance(value, str | date | np.datetime64 | pd.Period) else ""
    if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])(-\d\d([ T].*)?)?", text):
        raise SettingsError(f'write a month as "YYYY-MM", not {value!r}.')
    return text[:7]


Period = Annotated[tuple[str, str], BeforeValidator(_period)]


class Model(Settings):
    """The variables of a factor model, by their labels in the panel.

    A list that is left out means all that the panel has, and an empty one means none.

    Attributes:
        factors: The returns that the loadings refer to.
        instruments: Series common to all assets, known before the month.
        characteristics: Each asset's own series, known before the month. An asset counts in a
            month only if it has them all.

    Examples:
        >>> capm = Model(factors=["Mkt-RF"], instruments=[])
    """

    factors: Sequence[str] | None = None
    instruments: Sequence[str] | None = None
    characteristics: Sequence[str] | None = None


class Split(Settings):
    """Training and test months, as "YYYY-MM", with both ends included.

    Attributes:
        train: The first training window. By default, all months before the test period.
        test: The months to forecast.
        refit_every: How often to refit, in months. With 12, a strategy is refitted each year on
            the months before that year.
        window: Train on this many months only, so that the window rolls.
        gap: Months left out between each training window and its first forecast.
        in_sample: Score on training months: all of `train`, unless `test` is given.
        test_share: In place of `test`, forecast this last share of the panel's months.

    Examples:
        >>> yearly = Split(test=["2000-01", "2019-12"], refit_every=12)
    """

    train: Period | None = None
    test: Period | None = None
    refit_every: int | None = Field(default=None, ge=1)
    window: int | None = Field(default=None, ge=1)
    gap: int = Field(default=0, ge=0)
    in_sample: bool = False
    test_share: float | None = Field(default=None, gt=0, lt=1)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.test_share is not None:
            if self.test or self.train or self.in_sample:
                raise ValueError("test_share stands in for test, train and in_sample.")
        elif self.in_sample:
            if self.train is None or self.refit_every or self.window or self.gap:
                raise ValueError(
                    "an in_sample split needs train, and no refit_every, window or gap."
                )
        elif self.test is None:
            raise ValueError("give test, or say in_sample = true to score on the training months.")
        elif self.train is not None:
            free = (np.datetime64(self.test[0]) - np.datetime64(self.train[1])).astype(int) - 1
            if free < 0:
                raise ValueError(
                    f"the test period starts in {self.test[0]}, and so overlaps or precedes the "
                    f"training, which ends in {self.train[1]}. Say in_sample = true if you mean it."
                )
            if free < self.gap:
                raise ValueError(f"train leaves {free} months before test, but gap is {self.gap}.")
        return self


@dataclass(frozen=True)
class Refit:
    """One fit of a split: the rows that it trains on, and the rows that it forecasts."""

    train: range
    test: range


def variables_of(model: Model, panel: xr.Dataset, name: str) -> Variables:
    """A model's variables, checked against the panel. `name` is the model's, for messages."""
    chosen = []
    for kind in ("factor", "instrument", "characteristic"):
        known = labels_of(panel, kind)
        wanted = getattr(model, f"{kind}s")
        for label in wanted or ():
            if label not in known:
                raise SettingsError(
                    f"Model {name!r}: the panel has no {kind} {label!r}. {suggest(label, known)}"
                )
            if list(wanted).count(label) > 1:
                raise SettingsError(f"Model {name!r} lists the {kind} {label!r} twice.")
        chosen.append(known if wanted is None else tuple(wanted))
    return Variables(*chosen)


def refits_of(split: Split, panel: xr.Dataset, name: str) -> tuple[Refit, ...]:
    """A split's refits, checked against the panel. `name` is the split's, for messages."""
    months = months_of(panel)

    def rows(period: tuple[str, str], key: str, limit: int) -> range:
        first, last = (int((np.datetime64(month) - months[0]).astype(int)) for month in period)
        if first < 0 or last >= limit:
            raise SettingsError(
                f"Split {name!r}: {key} runs from {period[0]} to {period[1]}, outside the panel, "
                f"which runs from {months[0]} to {months[limit - 1]}."
            )
        return range(first, last + 1)

    given = None if split.train is None else rows(split.train, "train", complete_months(panel))
    test = given if split.test is None else rows(split.test, "test", len(months))
    if test is None:
        known = complete_months(panel)
        test = range(known - max(round((split.test_share or 0) * known), 1), known)
    train = range(test.start - split.gap) if given is None else given
    if len(train) < (split.window or 1):
        needed = f"window is {split.window}" if split.window else "a fit needs some"
        raise SettingsError(
            f"Split {name!r} has {len(train)} training months before {months[test.start]}, but "
            f"{needed}. The panel starts in {months[0]}."
        )
    step = split.refit_every or len(test)
    refits = []
    for shift in range(0, len(test), step):
        stop = train.stop + shift
        start = stop - split.window if split.window else train.start
        refits.append(Refit(range(start, stop), test[shift : shift + step]))
    return tuple(refits)
