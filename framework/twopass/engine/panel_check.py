"""One read of the whole panel before any fitting: its checks, its fingerprint, its mean returns."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from twopass.compute.runner import Runner
from twopass.contract.data import Variables
from twopass.engine.blocks import BlockedPanel, BlockSource, StoredBlock, checksum, sample_of
from twopass.engine.sample import Sample
from twopass.panel.schema import (
    ASSET_VARIABLES,
    VARIABLES,
    UnitCounts,
    check_block,
    labels_of,
    months_of,
)

HUGE = 10.0  # a monthly return beyond +1,000% is more often a bad price than a real one
_NARROW = 20  # characteristics


class HugeReturn(NamedTuple):
    """An observed return above `HUGE`."""

    value: float
    asset: str
    month: str


@dataclass(frozen=True, eq=False)
class ModelCoverage:
    """Which asset-months one model can use, in some blocks or in the whole panel.

    Attributes:
        observed_bits: For each asset, a bit for each month in which it is observed.
        n_observed, n_forecastable: Each month's numbers of assets.
        return_sums: Each month's sum of the observed returns.
        n_lost: The eligible asset-months with a return that lack some characteristic.
        n_lacking: How many of those lack each characteristic.
    """

    observed_bits: np.ndarray
    n_observed: np.ndarray
    n_forecastable: np.ndarray
    return_sums: np.ndarray
    n_lost: int
    n_lacking: np.ndarray

    @classmethod
    def of(cls, sample: Sample) -> "ModelCoverage":
        observed = ~np.isnan(sample.returns)
        lost = sample.eligible & ~np.isnan(sample.data["returns"].values) & ~observed
        packed = sample.characteristics
        return cls(
            observed_bits=np.packbits(observed.T, axis=1),
            n_observed=observed.sum(axis=1),
            n_forecastable=sample.forecastable.sum(axis=1),
            return_sums=np.nansum(sample.returns, axis=1),
            n_lost=int(lost.sum()),
            n_lacking=np.isnan(packed.values)[packed.index[lost]].sum(axis=0),
        )

    def __add__(self, later: "ModelCoverage") -> "ModelCoverage":
        return ModelCoverage(
            observed_bits=np.concatenate([self.observed_bits, later.observed_bits]),
            n_observed=self.n_observed + later.n_observed,
            n_forecastable=self.n_forecastable + later.n_forecastable,
            return_sums=self.return_sums + later.return_sums,
            n_lost=self.n_lost + later.n_lost,
            n_lacking=self.n_lacking + later.n_lacking,
        )

    @property
    def mean_returns(self) -> np.ndarray:
        """Each month's mean over the observed assets; NaN where there is none."""
        return np.asarray(self.return_sums / np.where(self.n_observed > 0, self.n_observed, np.nan))

    def months_observed(self, rows: range) -> np.ndarray:
        """Each asset's number of observed months among these rows."""
        inside = np.zeros(len(self.n_observed), dtype=bool)
        inside[rows.start : rows.stop] = True
        counts = np.bitwise_count(self.observed_bits & np.packbits(inside))
        return np.asarray(counts.sum(axis=1, dtype=np.int16))


@dataclass(frozen=True)
class CheckedPanel:
    """What one read of the whole panel found.

    Attributes:
        fingerprint: A digest of the values and labels, whatever the chunks.
        huge_returns: The largest come first.
    """

    fingerprint: str
    coverage: dict[Variables, ModelCoverage]
    huge_returns: list[HugeReturn]


@dataclass(frozen=True)
class _BlockFindings:
    """What the check found in some blocks. `coverage` has an entry for each model."""

    counts: UnitCounts
    digests: bytes
    checksums: list[int]
    coverage: list[ModelCoverage]
    huge_returns: list[HugeReturn]


def check_panel(
    blocks: BlockedPanel,
    models: Sequence[Variables],
    runner: Runner,
    *,
    fingerprint: bool = True,
    hash_empty_cells: bool = False,
) -> CheckedPanel:
    """Check every value of the panel.

    Args:
        fingerprint: Whether to hash the assets, which only stored fits need.
        hash_empty_cells: Hash those of a wide panel too, as releases 1.0 and 1.1 did. A narrow
            panel's are always hashed, so that it keeps the fingerprint that those gave it.
    """
    models = list(dict.fromkeys(models))
    dense = hash_empty_cells or blocks.panel.sizes.get("characteristic", 0) <= _NARROW
    digests_of = partial(_asset_digests, dense=dense) if fingerprint else None
    with runner.stage("Checking the panel", len(blocks)):
        parts = [
            runner.submit(_check_block, blocks.argument(i, runner), models, digests_of, work=1)
            for i in range(len(blocks))
        ]
        whole = runner.result(runner.reduce(_join, parts))
    whole.counts.check()
    blocks.checksums = whole.checksums
    return CheckedPanel(
        fingerprint=_fingerprint(blocks, whole.digests),
        coverage=dict(zip(models, whole.coverage, strict=True)),
        huge_returns=sorted(whole.huge_returns, reverse=True),
    )


def _fingerprint(blocks: BlockedPanel, asset_digests: bytes) -> str:
    common = blocks.common
    labels = [labels_of(common, kind) for kind in ("factor", "instrument", "characteristic")]
    names = sorted(map(str, blocks.panel.data_vars))
    total = hashlib.sha256(repr((names, labels, str(months_of(common)[0]))).encode())
    for name in sorted(map(str, common.data_vars)):
        total.update(_canonical(common[name].values).data)
    total.update(asset_digests)
    return total.hexdigest()


def _check_block(
    block: BlockSource, models: list[Variables], digests_of: Callable[[Sample], bytes] | None
) -> _BlockFindings:
    # A stored block is read again later, against its checksum.
    is_stored = isinstance(block, StoredBlock)
    sample = sample_of(block, models[0], keep=not is_stored)
    counts = check_block(sample.data)
    if sample.packed is not None and np.isinf(sample.packed.values).any():
        dense = sample.packed.values[sample.packed.index]
        check_block(sample.data.assign(characteristics=(VARIABLES["characteristics"], dense)))
    samples = [sample.under(variables) for variables in models]
    is_huge = np.any([own.returns > HUGE for own in samples], axis=0)
    huge = [
        HugeReturn(
            float(sample.data["returns"].values[t, i]), sample.assets[i], str(sample.time[t])
        )
        for t, i in np.argwhere(is_huge)
    ]
    return _BlockFindings(
        counts=counts,
        digests=b"" if digests_of is None else digests_of(sample),
        checksums=[checksum(sample)] if is_stored else [],
        coverage=[ModelCoverage.of(own) for own in samples],
        huge_returns=huge,
    )


def _asset_digests(sample: Sample, *, dense: bool) -> bytes:
    """A digest of each asset in turn, so that the fingerprint does not depend on the blocks."""
    packed = sample.packed
    arrays = {name: sample.data[name].values for name in ASSET_VARIABLES if name in sample.data}
    has_values = None if packed is None or dense else ~np.isnan(packed.values).all(axis=1)
    digests = b""
    for i, label in enumerate(sample.assets):
        asset = hashlib.sha256(repr(label).encode())
        for name in ASSET_VARIABLES:
            if name in arrays:
                asset.update(_canonical(arrays[name][:, i]).data)
            elif name == "characteristics" and packed is not None:
                rows = packed.index[:, i]
                if has_values is not None:
                    asset.update(has_values[rows].data)
                    rows = rows[has_values[rows]]
                asset.update(_canonical(packed.values[rows]).data)
        digests += asset.digest()[:16]
    return digests


def _canonical(values: np.ndarray) -> np.ndarray:
    """A copy in which every NaN has the same bits."""
    copy = np.array(values, dtype="<f8", order="C")
    copy[np.isnan(copy)] = np.nan
    return copy


def _join(*parts: _BlockFindings) -> _BlockFindings:
    by_model = zip(*(part.coverage for part in parts), strict=True)
    return _BlockFindings(
        counts=sum((part.counts for part in parts), UnitCounts()),
        digests=b"".join(part.digests for part in parts),
        checksums=[value for part in parts for value in part.checksums],
        coverage=[sum(others, first) for first, *others in by_model],
        huge_returns=[huge for part in parts for huge in part.huge_returns],
    )
