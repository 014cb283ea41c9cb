"""What a strategy is handed. All arrays are read-only copies of what may be known."""

from dataclasses import dataclass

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
class _Named:
    """The labels of a model's variables, which every kind of data carries."""

    factor_names: tuple[str, ...]
    instrument_names: tuple[str, ...]
    characteristic_names: tuple[str, ...]

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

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

    Examples:
        >>> def prepare(self, window):
        ...     return {"factor_mean": window.factors.mean(axis=0)}
    """

    time: np.ndarray
    factors: np.ndarray
    instruments: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Block(Window):
    """A training window with n assets.

    Attributes:
        assets: (n,), labels.
        returns: (T, n), decimal excess returns. NaN unless the asset was observed: eligible,
            with a return and with all the model's characteristics.
        characteristics: (T, n, q), as known at the end of the month before.
        market_cap: (T, n), at the end of the month before; None if the panel has none.

    Examples:
        >>> def fit(self, block, shared):
        ...     return {"mean": np.nanmean(block.returns, axis=0)}
    """

    assets: np.ndarray
    returns: np.ndarray
    characteristics: np.ndarray
    market_cap: np.ndarray | None

    @property
    def observed(self) -> np.ndarray:
        """(T, n), boolean."""
        return ~np.isnan(self.returns)


@dataclass(frozen=True, kw_only=True)
class Month(_Named):
    """What is known at the start of one month, for the n assets that need a forecast.

    Attributes:
        time: The month, a `datetime64[M]`.
        assets: (n,), labels.
        instruments: (p,), raw.
        characteristics: (n, q), none of them NaN.
        market_cap: (n,); None if the panel has none.
        factor_names, instrument_names, characteristic_names: The model's labels.

    Examples:
        >>> def forecast(self, month, fitted):
        ...     return month.characteristics @ fitted["slopes"]
    """

    time: np.datetime64
    assets: np.ndarray
    instruments: np.ndarray
    characteristics: np.ndarray
    market_cap: np.ndarray | None
