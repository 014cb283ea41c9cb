"""Powers and products of the characteristics, which let their effects bend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeVar

import numpy as np

from twopass import Arrays, Block, Month, Round

Data = TypeVar("Data", Block, Month)

_FARTHEST = 3.0  # standard deviations. Ranks never reach it, and an outlier's cube stays small.


@dataclass(frozen=True)
class SmoothTerms:
    """The characteristics as they are, and then powers and products of their standard scores."""

    degree: int
    interactions: bool

    def names(self, characteristics: Sequence[str]) -> tuple[str, ...]:
        """Name the terms that these characteristics give, in the order of their columns."""
        powers = [f"{name}^{p}" for p in range(2, self.degree + 1) for name in characteristics]
        pairs = combinations(characteristics if self.interactions else (), 2)
        return *characteristics, *powers, *map(" * ".join, pairs)

    def rounds(self) -> list[Round]:
        """List the round that finds the window's means and standard deviations, if it is needed."""
        return [Round(sums=_sums, finish=_scaling)] if self.degree > 1 or self.interactions else []

    def of(self, data: Data, shared: Arrays) -> Data:
        """Return the same assets, with the terms as their characteristics."""
        if "term_mean" not in shared:
            return data
        names = self.names(data.characteristic_names)
        plain = data.characteristics
        scores = np.clip((plain - shared["term_mean"]) / shared["term_sd"], -_FARTHEST, _FARTHEST)
        columns = [plain]
        power = scores
        for _ in range(1, self.degree):
            power = power * scores
            columns.append(power)
        if self.interactions:
            columns += [scores[..., m, None] * scores[..., m + 1 :] for m in range(plain.shape[-1])]
        terms = np.concatenate(columns, axis=-1)
        return replace(data, characteristics=terms, characteristic_names=names)


def _sums(block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    rows = block.characteristics[block.observed]
    return {"count": np.asarray(len(rows)), "sum": rows.sum(0), "squares": (rows**2).sum(0)}


def _scaling(totals: Arrays, shared: Arrays) -> Arrays:
    """Find the means and standard deviations. A constant characteristic gets scores of zero."""
    mean, square = (totals[name] / max(1, int(totals["count"])) for name in ("sum", "squares"))
    variance = np.where(square - mean**2 > 1e-10 * square, square - mean**2, np.inf)
    return {"term_mean": mean, "term_sd": np.sqrt(variance)}
