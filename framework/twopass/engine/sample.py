"""Loaded assets under one model. All that a strategy sees of a block is cut from here."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from twopass.contract.data import Block, Month, Rows, Variables, Window
from twopass.panel.packed import SMALL_BYTES, PackedCharacteristics
from twopass.panel.schema import labels_of, months_of


class Sample:
    """All months of some assets. Strategies never see it, only the copies that it hands out.

    Args:
        data: A loaded part of the panel. Without assets, it serves for windows alone.
        packed: All the panel's characteristics for those assets, if `data` lacks them.
    """

    def __init__(
        self, data: xr.Dataset, variables: Variables, packed: PackedCharacteristics | None = None
    ) -> None:
        self.data = data
        self.packed = packed
        self.variables = variables
        self.time = months_of(data)
        self.factors = _series(data, "factor", variables.factors)
        self.instruments = _series(data, "instrument", variables.instruments)
        self.names: dict[str, Any] = {
            "factor_names": variables.factors,
            "instrument_names": variables.instruments,
            "characteristic_names": variables.characteristics,
            "category_names": tuple(data.attrs.get("category_names", ())),
        }

    def under(self, variables: Variables) -> "Sample":
        """The same assets under another model, sharing the arrays that stay the same."""
        if variables == self.variables:
            return self
        other = Sample(self.data, variables, self.packed)
        if variables.characteristics == self.variables.characteristics:
            vars(other).update(vars(self) | vars(other))
        return other

    @property
    def n_bytes(self) -> int:
        """The size of all the arrays that it holds."""
        size = self.data.nbytes + self.returns.nbytes + self.forecastable.nbytes
        size += self.characteristics.values.nbytes + self.characteristics.index.nbytes
        if self.packed is not None and self.packed is not self.characteristics:
            size += self.packed.values.nbytes
        return size

    @cached_property
    def assets(self) -> np.ndarray:
        return np.array(labels_of(self.data, "asset"), dtype=object)

    @cached_property
    def characteristics(self) -> PackedCharacteristics:
        """The model's characteristics, in its order."""
        names = self.variables.characteristics
        if not names:
            return PackedCharacteristics(np.zeros((1, 0)), np.zeros(self._shape, dtype=np.int32))
        packed = self.packed or PackedCharacteristics.of(self.data["characteristics"].values)
        known = labels_of(self.data, "characteristic")
        if names == known:
            return packed
        columns = [known.index(name) for name in names]
        return PackedCharacteristics(packed.values.take(columns, axis=1), packed.index)

    @cached_property
    def market_cap(self) -> np.ndarray | None:
        return self.data["market_cap"].values if "market_cap" in self.data else None

    @cached_property
    def category(self) -> np.ndarray | None:
        """(T, n), the position of each cell's category among its labels, or -1."""
        if "category" not in self.data:
            return None
        return np.nan_to_num(self.data["category"].values, nan=-1).astype(np.int32)

    @cached_property
    def eligible(self) -> np.ndarray:
        """(T, n), where the panel's screens let an asset in."""
        if "eligible" in self.data:
            return self.data["eligible"].values
        return np.ones(self._shape, dtype=bool)

    @cached_property
    def forecastable(self) -> np.ndarray:
        """(T, n), where an asset is eligible and has all the model's characteristics."""
        is_complete = ~np.isnan(np.einsum("im->i", self.characteristics.values))
        return np.asarray(is_complete[self.characteristics.index] & self.eligible)

    @cached_property
    def returns(self) -> np.ndarray:
        """(T, n), the returns, with NaN unless the asset was observed."""
        return np.where(self.forecastable, self.data["returns"].values, np.nan)

    def months_observed(self, rows: range) -> np.ndarray:
        """Each asset's number of observed months among these rows."""
        return np.asarray((~np.isnan(self.returns[rows.start : rows.stop])).sum(axis=0))

    def window(self, rows: range) -> Window:
        return Window(**self.window_fields(rows))

    def window_fields(self, rows: range) -> dict[str, Any]:
        """The fields of these rows' `Window`, which a `Block` has too."""
        series = {"time": self.time, "factors": self.factors, "instruments": self.instruments}
        return self.names | {k: v[rows.start : rows.stop].copy() for k, v in series.items()}

    def block(self, rows: range, assets: np.ndarray) -> Block:
        """The block of the assets at these positions."""
        fields = self.window_fields(rows) | {"assets": self.assets[assets]}
        dense = partial(self.dense, rows, assets)
        return block_of(fields, dense, partial(self._observed, rows, assets))

    def dense(self, rows: range, assets: np.ndarray, name: str) -> np.ndarray | None:
        """A copy of one of a block's arrays by month and asset; None if the panel lacks it."""
        if name == "characteristics":
            index = self.characteristics.index[rows.start : rows.stop].take(assets, axis=1)
            return self.characteristics.values.take(index, axis=0)
        arrays = {"returns": self.returns, "market_cap": self.market_cap, "category": self.category}
        values = arrays[name]
        return None if values is None else values[rows.start : rows.stop].take(assets, axis=1)

    def cells(self, month: np.ndarray, asset: np.ndarray) -> dict[str, np.ndarray]:
        """The values of the cells at these rows and positions, by the names of `Rows`."""
        index = self.characteristics.index[month, asset]
        cells = {
            "returns": self.returns[month, asset],
            "characteristics": self.characteristics.values.take(index, axis=0),
        }
        if self.market_cap is not None:
            cells["market_cap"] = self.market_cap[month, asset]
        if self.category is not None:
            cells["category"] = self.category[month, asset]
        return cells

    def month(self, row: int, assets: np.ndarray) -> Month:
        """What is known at the start of a month, for the assets at these positions."""
        packed = self.characteristics
        return Month(
            **self.names,
            time=self.time[row],
            assets=self.assets[assets],
            instruments=self.instruments[row].copy(),
            characteristics=packed.values.take(packed.index[row].take(assets), axis=0),
            market_cap=None if self.market_cap is None else self.market_cap[row].take(assets),
            category=None if self.category is None else self.category[row].take(assets),
        )

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.time), self.data.sizes["asset"]

    def _observed(self, rows: range, assets: np.ndarray) -> Rows:
        returns = self.returns[rows.start : rows.stop].take(assets, axis=1)
        month, asset = np.nonzero(~np.isnan(returns))
        cells = self.cells(month + rows.start, assets[asset])
        return Rows(n_months=len(rows), month=month, asset=asset, **cells)


def block_of(
    fields: Mapping[str, Any], dense: Callable[[str], Any], rows: Callable[[], Rows]
) -> Block:
    """A block with these fields. A large one calls `dense` or `rows` only when a form is used."""
    n_values = len(fields["time"]) * len(fields["assets"]) * len(fields["characteristic_names"])
    if 8 * n_values <= SMALL_BYTES:
        return Block(**fields, **{name: dense(name) for name in Block._DENSE})
    return Block._on_demand(fields, dense=dense, rows=rows)


def rows_of(fitted: Mapping[str, np.ndarray], assets: np.ndarray) -> dict[str, np.ndarray]:
    """Read-only copies of some assets' rows."""
    rows = {name: values.take(assets, axis=0) for name, values in fitted.items()}
    for values in rows.values():
        values.flags.writeable = False
    return rows


def _series(data: xr.Dataset, kind: str, names: tuple[str, ...]) -> np.ndarray:
    """The (T, len(names)) factors or instruments of a model."""
    if not names:
        return np.zeros((data.sizes["time"], 0))
    known = labels_of(data, kind)
    return np.ascontiguousarray(data[f"{kind}s"].values[:, [known.index(n) for n in names]])
