"""What a strategy is handed. All arrays are read-only copies of what may be known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np


@dataclass(frozen=True)
class Variables:
    """A model spelt out against a panel: the labels of the variables that a fit may use.

    Examples:
        >>> def check_against_model(self, model):
        ...     if not model.factors:
        ...         raise twopass.SettingsError("it needs a factor.")
    """

    factors: tuple[str, ...]
    instruments: tuple[str, ...]
    characteristics: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class FitSize:
    """How large one step of a fit is: a pooled strategy's window, or another's block of assets.

    Attributes:
        model: The variables.
        n_rows: The number of observed asset-months.

    Examples:
        >>> def working_memory(self, size):
        ...     return 2 * 8 * size.n_rows * len(size.model.characteristics)
    """

    model: Variables
    n_months: int
    n_assets: int
    n_rows: int


@dataclass(frozen=True, kw_only=True)
class _Named:
    """The labels of a model's variables, which every kind of data carries."""

    factor_names: tuple[str, ...]
    instrument_names: tuple[str, ...]
    characteristic_names: tuple[str, ...]
    category_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _make_read_only(self)

    @property
    def _variables(self) -> Variables:
        return Variables(self.factor_names, self.instrument_names, self.characteristic_names)


@dataclass(frozen=True, kw_only=True)
class Window(_Named):
    """The series that all assets share, over the T months of a training window.

    Attributes:
        time: (T,), `datetime64[M]`.
        factors: (T, K), decimal returns of each month.
        instruments: (T, p), raw, as known at the end of the month before.
        factor_names, instrument_names, characteristic_names: The model's labels.
        category_names: The labels of the panel's categories, if it has any.

    Examples:
        >>> def prepare(self, window):
        ...     return {"factor_mean": window.factors.mean(axis=0)}
    """

    time: np.ndarray
    factors: np.ndarray
    instruments: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Rows:
    """A block in long form, with a row for each of its m observed asset-months.

    The rows are ordered by month, and within a month by asset. No return or characteristic is NaN.

    Attributes:
        n_months: The block's number of months, T.
        month: (m,), each row's position in the block's `time`.
        asset: (m,), its position in the block's `assets`.
        returns: (m,).
        characteristics: (m, q).
        market_cap: (m,); None if the panel has none.
        category: (m,), positions in `category_names`, or -1; None if the panel has none.

    Examples:
        >>> def fit(self, block):
        ...     return np.linalg.lstsq(block.rows.characteristics, block.rows.returns)[0]
    """

    n_months: int
    month: np.ndarray
    asset: np.ndarray
    returns: np.ndarray
    characteristics: np.ndarray
    market_cap: np.ndarray | None = None
    category: np.ndarray | None = None

    def __post_init__(self) -> None:
        _make_read_only(self)

    def __len__(self) -> int:
        return len(self.month)

    @cached_property
    def starts(self) -> np.ndarray:
        """(T + 1,), where each month begins: month t has the rows `starts[t]:starts[t + 1]`."""
        return np.searchsorted(self.month, np.arange(self.n_months + 1))


@dataclass(frozen=True, kw_only=True)
class Block(Window):
    """A training window with n assets, both as dense arrays and in the long form `rows`.

    A large block builds each form only when it is first used. On a real panel most cells of the
    dense arrays are empty, so a strategy that uses only `rows` needs far less memory.

    Attributes:
        assets: (n,), labels.
        returns: (T, n), decimal excess returns. NaN unless the asset was observed: eligible,
            with a return and with all the model's characteristics.
        characteristics: (T, n, q), as known at the end of the month before.
        market_cap: (T, n), at the end of the month before; None if the panel has none.
        category: (T, n), positions in `category_names`, or -1; None if the panel has none.

    Examples:
        >>> def fit(self, block, shared):
        ...     return {"mean": np.nanmean(block.returns, axis=0)}
    """

    assets: np.ndarray
    returns: np.ndarray
    characteristics: np.ndarray
    market_cap: np.ndarray | None
    # A plain default would stay on the class, and hide that the array is still to be built.
    category: np.ndarray | None = field(default_factory=lambda: None)

    _DENSE: ClassVar = ("returns", "characteristics", "market_cap", "category")

    @property
    def observed(self) -> np.ndarray:
        """(T, n), boolean."""
        return ~np.isnan(self.returns)

    @cached_property
    def rows(self) -> Rows:
        """The observed asset-months, in long form."""
        if "_build_rows" in vars(self):
            return vars(self)["_build_rows"]()
        month, asset = np.nonzero(self.observed)
        dense = {name: getattr(self, name) for name in self._DENSE}
        cells = {name: own[month, asset] for name, own in dense.items() if own is not None}
        return Rows(n_months=len(self.time), month=month, asset=asset, **cells)

    @classmethod
    def _on_demand(
        cls,
        known: Mapping[str, Any],
        *,
        dense: Callable[[str], np.ndarray | None],
        rows: Callable[[], Rows],
    ) -> "Block":
        """A block with the `known` fields, whose dense arrays and rows these functions build."""
        block = object.__new__(cls)
        vars(block).update(known, _build_dense=dense, _build_rows=rows)
        _make_read_only(block)
        return block

    @classmethod
    def _of_rows(cls, known: Mapping[str, Any], rows: Rows) -> "Block":
        """A block whose dense arrays hold these rows and nothing else."""

        def dense(name: str) -> np.ndarray | None:
            if (values := getattr(rows, name)) is None:
                return None
            shape = (rows.n_months, len(known["assets"]), *values.shape[1:])
            array = np.full(shape, -1 if name == "category" else np.nan, values.dtype)
            array[rows.month, rows.asset] = values
            return array

        return cls._on_demand(known, dense=dense, rows=lambda: rows)

    def _window(self, months: slice = slice(None)) -> Window:
        """Some of its months, without the assets."""
        values = {own.name: getattr(self, own.name) for own in fields(Window)}
        series = {name: values[name][months].copy() for name in ("time", "factors", "instruments")}
        return Window(**values | series)

    def _during(self, span: range) -> "Block":
        """The block of some of its months, with the assets that are observed in those."""
        rows = self.rows
        part = slice(rows.starts[span.start], rows.starts[span.stop])
        assets, asset = np.unique(rows.asset[part], return_inverse=True)
        arrays = {name: getattr(rows, name) for name in self._DENSE}
        cells = {name: own[part].copy() for name, own in arrays.items() if own is not None}
        month = rows.month[part] - span.start
        known = vars(self._window(slice(span.start, span.stop))) | {"assets": self.assets[assets]}
        return self._of_rows(known, Rows(n_months=len(span), month=month, asset=asset, **cells))

    def __getstate__(self) -> dict[str, Any]:
        """Its own arrays, and not the means to build them, which hold other months too."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    if not TYPE_CHECKING:  # or mypy would allow any attribute

        def __getattr__(self, name: str) -> Any:
            if name not in self._DENSE or "_build_dense" not in vars(self):
                raise AttributeError(f"'Block' object has no attribute {name!r}")
            vars(self)[name] = vars(self)["_build_dense"](name)
            _make_read_only(self)
            return vars(self)[name]


@dataclass(frozen=True, kw_only=True)
class Month(_Named):
    """What is known at the start of one month, for the n assets that need a forecast.

    Attributes:
        time: The month, a `datetime64[M]`.
        assets: (n,), labels.
        instruments: (p,), raw.
        characteristics: (n, q), none of them NaN.
        market_cap: (n,); None if the panel has none.
        category: (n,), positions in `category_names`, or -1; None if the panel has none.
        factor_names, instrument_names, characteristic_names: The model's labels.
        category_names: The labels of the panel's categories, if it has any.

    Examples:
        >>> def forecast(self, month, fitted):
        ...     return month.characteristics @ fitted["slopes"]
    """

    time: np.datetime64
    assets: np.ndarray
    instruments: np.ndarray
    characteristics: np.ndarray
    market_cap: np.ndarray | None
    category: np.ndarray | None = None


def _make_read_only(holder: object) -> None:
    for value in vars(holder).values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
