"""One split's forecasts in a run folder: how they lie there, and how scoring reads them.

Each split has a Zarr group that xarray can open. It holds:

- `forecast` and `explained` (model, strategy, time, asset). The second is b_t'f_t, with the month's
  realised factors. The first also holds signals and weights, as the manifest says.
- `latent_loadings_<strategy's number>`, for each strategy whose factors are latent.
- `historical_mean` (model, time) and `mean_intercept` (model, strategy, time).
- `realized`, and the panel's other variables that scoring needs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from twopass.contract.outputs import SIGNAL
from twopass.panel.schema import labels_of, months_of
from twopass.panel.store import open_dataset
from twopass.storage import Location, reading
from twopass.storage.chunks import ZARR_FORMAT

# Scoring reads whole cross-sections, so many months at a time.
MONTHS_IN_CHUNK = 24
WILD = 0.1  # a forecast beyond this size, in decimals a month, is wild
_VALUES_IN_TASK = 50_000  # a narrow panel's task takes several chunks of months


def split_location(forecasts: Location, index: int) -> Location:
    """The group of a run's split. It goes by number, so that no name can steer a path."""
    return forecasts / f"split-{index + 1}"


def latent_array(strategy: int) -> str:
    """The name of the array that holds a strategy's loadings on latent factors."""
    return f"latent_loadings_{strategy}"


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
            has_labels = "characteristic" in data.coords
            return cls(
                location=location,
                models=labels_of(data, "model"),
                strategies=labels_of(data, "strategy"),
                months=tuple(map(str, months_of(data))),
                n_assets=data.sizes["asset"],
                arrays=frozenset(map(str, data.data_vars)),
                categories=tuple(data["category"].attrs["labels"]) if "category" in data else (),
                # Their labels are written last, so a copy that was cut short has none.
                characteristics=labels_of(data, "characteristic") if has_labels else (),
            )

    def assets(self) -> np.ndarray:
        """The assets' labels, as text."""
        with reading(self.location):
            labels = labels_of(open_dataset(self.location, chunks=None), "asset")
        return np.array(labels, dtype=object)

    def read(self, name: str, *index: Any) -> np.ndarray:
        """A part of one of the group's arrays."""
        with reading(self.location):
            store = self.location.strict_zarr_store()
            array = zarr.open_array(store, path=name, mode="r", zarr_format=ZARR_FORMAT)
            return np.asarray(array[index], dtype=float)

    def forecast(self, model: str, strategy: str, rows: slice) -> np.ndarray:
        """The forecasts, (month, asset), with NaN where there is none."""
        return self.read("forecast", *self._cell(model, strategy), rows)

    def explained(self, model: str, strategy: str, rows: slice) -> np.ndarray | None:
        """The loadings times the realised factors, (month, asset); None if the run stored none."""
        if "explained" not in self.arrays:
            return None
        return self.read("explained", *self._cell(model, strategy), rows)

    def is_latent(self, strategy: str) -> bool:
        """Whether the strategy's loadings are on latent factors under some model."""
        return latent_array(self.strategies.index(strategy)) in self.arrays

    def latent_loadings(self, model: str, strategy: str, rows: slice) -> np.ndarray:
        """The loadings on latent factors, (month, asset, factor)."""
        model_index, strategy_index = self._cell(model, strategy)
        return self.read(latent_array(strategy_index), model_index, rows)

    def characteristic(self, name: str, rows: slice) -> np.ndarray:
        """One of the characteristics that were copied from the panel, (month, asset)."""
        return self.read("characteristics", rows, slice(None), self.characteristics.index(name))

    def batches(self, rows: range | None = None) -> list[slice]:
        """The months of each task, which never share a stored chunk."""
        rows = range(len(self.months)) if rows is None else rows
        step = MONTHS_IN_CHUNK * max(1, _VALUES_IN_TASK // (MONTHS_IN_CHUNK * self.n_assets))
        starts = range(rows.start - rows.start % step, rows.stop, step)
        return [slice(max(start, rows.start), min(start + step, rows.stop)) for start in starts]

    def _cell(self, model: str, strategy: str) -> tuple[int, int]:
        return self.models.index(model), self.strategies.index(strategy)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoredCells:
    """The cells of one model and split that did not fail.

    Attributes:
        strategies: Those that give forecasts, and share a common universe.
        others: The output, "signal" or "weight", of each of the rest. Each has its own stocks.
        historical_mean: (month,), the benchmark's forecast.
        mean_intercepts: Each strategy's (month,) mean intercept, over its stocks with a return.
        loadings_benchmark: The strategy that is the benchmark for loadings, if one is listed.
        outside: The strategies whose numbers were made elsewhere, whatever their output.
    """

    stored: StoredSplit
    model: str
    split: str
    strategies: tuple[str, ...]
    others: Mapping[str, str]
    in_sample: bool
    historical_mean: np.ndarray
    mean_intercepts: Mapping[str, np.ndarray]
    loadings_benchmark: str | None
    outside: tuple[str, ...]

    @property
    def signals(self) -> list[str]:
        """The strategies that give a signal."""
        return [name for name, output in self.others.items() if output == SIGNAL]

    def forecast(self, strategy: str, rows: slice) -> np.ndarray:
        """One strategy's forecasts or other output, (month, asset), with NaN for none."""
        return self.stored.forecast(self.model, strategy, rows)

    def label(self, strategy: str) -> dict[str, str]:
        """The columns that name one of the cells in a table."""
        return {"model": self.model, "split": self.split, "strategy": strategy}
