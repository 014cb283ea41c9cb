"""One split's forecasts and returns in a run folder, as scoring reads them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from twopass.engine.forecasting.writer import MONTHS_IN_CHUNK, split_location
from twopass.panel.schema import months_of
from twopass.panel.store import open_dataset
from twopass.storage import Location, reading
from twopass.storage.datasets import ZARR_FORMAT

_VALUES_IN_TASK = 50_000  # a narrow panel's task takes several chunks of months


@dataclass(frozen=True)
class StoredSplit:
    """The labels of one split's group in `forecasts.zarr`, and reads of its arrays by position.

    It is small enough to send with every task.
    """

    location: Location
    models: tuple[str, ...]
    strategies: tuple[str, ...]
    months: tuple[str, ...]
    n_assets: int
    arrays: frozenset[str]
    categories: tuple[str, ...]
    characteristics: tuple[str, ...]

    @classmethod
    def open(cls, forecasts: Location, index: int) -> "StoredSplit":
        location = split_location(forecasts, index)
        with reading(location):
            data = open_dataset(location, chunks=None)

            def labels(name: str) -> tuple[str, ...]:
                return tuple(map(str, data[name].values)) if name in data.variables else ()

            return cls(
                location,
                labels("model"),
                labels("strategy"),
                tuple(map(str, months_of(data))),
                data.sizes["asset"],
                frozenset(map(str, data.data_vars)),
                tuple(data["category"].attrs["labels"]) if "category" in data else (),
                labels("characteristic"),
            )

    def assets(self) -> np.ndarray:
        """The assets' labels, as text."""
        with reading(self.location):
            labels = open_dataset(self.location, chunks=None)["asset"].values
        return np.array([str(label) for label in labels], dtype=object)

    def read(self, name: str, *index: Any) -> np.ndarray:
        with reading(self.location):
            store = self.location.strict_zarr_store()
            array = zarr.open_array(store, path=name, mode="r", zarr_format=ZARR_FORMAT)
            return np.asarray(array[index], dtype=float)

    def forecast(self, model: str, strategy: str, rows: slice) -> np.ndarray:
        """(month, asset); NaN where there is none."""
        return self.read("forecast", *self._cell(model, strategy), rows)

    def explained(self, model: str, strategy: str, rows: slice) -> np.ndarray | None:
        """(month, asset), loadings times realised factors; None if the run stored none."""
        if "explained" not in self.arrays:
            return None
        return self.read("explained", *self._cell(model, strategy), rows)

    def is_latent(self, strategy: str) -> bool:
        """Whether the strategy's loadings are on latent factors under some model."""
        return self._latent_array(strategy) in self.arrays

    def latent_loadings(self, model: str, strategy: str, rows: slice) -> np.ndarray:
        """(month, asset, latent factor)."""
        return self.read(self._latent_array(strategy), self.models.index(model), rows)

    def batches(self, rows: range | None = None) -> list[slice]:
        """The months of each task, which never share a stored chunk."""
        rows = range(len(self.months)) if rows is None else rows
        step = MONTHS_IN_CHUNK * max(1, _VALUES_IN_TASK // (MONTHS_IN_CHUNK * self.n_assets))
        starts = range(rows.start - rows.start % step, rows.stop, step)
        return [slice(max(start, rows.start), min(start + step, rows.stop)) for start in starts]

    def _cell(self, model: str, strategy: str) -> tuple[int, int]:
        return self.models.index(model), self.strategies.index(strategy)

    def _latent_array(self, strategy: str) -> str:
        return f"latent_loadings_{self.strategies.index(strategy)}"


@dataclass(frozen=True)
class ScoredCells:
    """The cells of one model and split that did not fail, which share a common universe.

    Attributes:
        historical_mean: (month,), the benchmark's forecast.
        constant_loadings: The strategy that is the benchmark for loadings, if one is listed.
        outside: The strategies whose forecasts were made elsewhere.
    """

    stored: StoredSplit
    model: str
    split: str
    strategies: tuple[str, ...]
    in_sample: bool
    historical_mean: np.ndarray
    constant_loadings: str | None
    outside: tuple[str, ...] = ()


def constant_loadings_among(classes: dict[str, str]) -> str | None:
    """The name that `time-invariant` goes by, from each strategy's class name."""
    names = [name for name, kind in classes.items() if kind == "TimeInvariant"]
    return "time-invariant" if "time-invariant" in names else next(iter(names), None)
