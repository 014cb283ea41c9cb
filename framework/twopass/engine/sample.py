"""Loaded assets under one model. The only place where training and test data are cut apart."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from twopass.contract.data import Block, Month, Variables, Window
from twopass.panel.schema import labels_of, months_of


class Sample:
    """All months of some assets. Strategies never see it, only the copies that it hands out."""

    def __init__(self, data: xr.Dataset, variables: Variables) -> None:
        self.data = data
        self._variables = variables
        self.time = months_of(data)
        self.factors = _columns(data, "factor", variables.factors, ("time",))
        self.instruments = _columns(data, "instrument", variables.instruments, ("time",))
        self._names: dict[str, Any] = {
            "factor_names": variables.factors,
            "instrument_names": variables.instruments,
            "characteristic_names": variables.characteristics,
        }

    def under(self, variables: Variables) -> "Sample":
        """The same assets under another model, sharing the arrays that stay the same."""
        if variables == self._variables:
            return self
        other = Sample(self.data, variables)
        if variables.characteristics == self._variables.characteristics:
            vars(other).update(vars(self) | vars(other))
        return other

    @property
    def derived_bytes(self) -> int:
        """The size of the arrays that it holds beside its data."""
        size = self.returns.nbytes + self.forecastable.nbytes
        given = self.data.get("characteristics")
        if given is None or not np.may_share_memory(self.characteristics, given.values):
            size += self.characteristics.nbytes
        return size

    @cached_property
    def assets(self) -> np.ndarray:
        return np.array(labels_of(self.data, "asset"), dtype=object)

    @cached_property
    def characteristics(self) -> np.ndarray:
        names = self._variables.characteristics
        return _columns(self.data, "characteristic", names, ("time", "asset"))

    @cached_property
    def market_cap(self) -> np.ndarray | None:
        return self.data["market_cap"].values if "market_cap" in self.data else None

    @cached_property
    def forecastable(self) -> np.ndarray:
        """(T, n): eligible, and with all the model's characteristics."""
        complete = ~np.isnan(np.einsum("tim->ti", self.characteristics))
        return complete & self.data["eligible"].values if "eligible" in self.data else complete

    @cached_property
    def returns(self) -> np.ndarray:
        """(T, n): NaN unless observed."""
        return np.where(self.forecastable, self.data["returns"].values, np.nan)

    def months_observed(self, rows: range) -> np.ndarray:
        return np.asarray((~np.isnan(self.returns[rows.start : rows.stop])).sum(axis=0))

    def window(self, rows: range) -> Window:
        return Window(**self._common(rows))

    def block(self, rows: range, assets: np.ndarray) -> Block:
        def cut(values: np.ndarray) -> np.ndarray:
            window = values[rows.start : rows.stop]
            return window.copy() if len(assets) == len(self.assets) else window.take(assets, axis=1)

        return Block(
            **self._common(rows),
            assets=self.assets[assets],
            returns=cut(self.returns),
            characteristics=cut(self.characteristics),
            market_cap=None if self.market_cap is None else cut(self.market_cap),
        )

    def month(self, row: int, assets: np.ndarray) -> Month:
        return Month(
            **self._names,
            time=self.time[row],
            assets=self.assets[assets],
            instruments=self.instruments[row].copy(),
            characteristics=self.characteristics[row].take(assets, axis=0),
            market_cap=None if self.market_cap is None else self.market_cap[row].take(assets),
        )

    def _common(self, rows: range) -> dict[str, Any]:
        series = {"time": self.time, "factors": self.factors, "instruments": self.instruments}
        return self._names | {k: v[rows.start : rows.stop].copy() for k, v in series.items()}


def rows_of(fitted: Mapping[str, np.ndarray], assets: np.ndarray) -> dict[str, np.ndarray]:
    """Read-only copies of some assets' rows."""
    rows = {name: values.take(assets, axis=0) for name, values in fitted.items()}
    for values in rows.values():
        values.flags.writeable = False
    return rows


def _columns(
    data: xr.Dataset, kind: str, names: tuple[str, ...], leading: tuple[str, ...]
) -> np.ndarray:
    if not names:
        return np.zeros((*(data.sizes[dim] for dim in leading), 0))
    known = labels_of(data, kind)
    values = data[f"{kind}s"].values
    if names != known:
        values = values.take([known.index(name) for name in names], axis=-1)
    return np.ascontiguousarray(values)
