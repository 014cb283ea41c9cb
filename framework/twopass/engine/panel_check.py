"""One read of the whole panel before any fitting: its checks, its fingerprint, its mean returns."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from twopass.compute.runner import Runner
from twopass.contract.data import Variables
from twopass.engine.blocks import BlockedPanel, BlockSource, StoredBlock, checksum, load, sample_of
from twopass.engine.sample import Sample
from twopass.panel.schema import ASSET_VARIABLES, ReturnCounts, check_block, labels_of, months_of

HUGE = 10.0  # a monthly return beyond +1,000% is more often a bad price than a real one


class HugeReturn(NamedTuple):
    """An observed return above `HUGE`."""

    value: float
    asset: str
    month: str


@dataclass(frozen=True)
class CheckedPanel:
    """What one read of the whole panel found.

    Attributes:
        fingerprint: A digest of the values and labels, whatever the chunks.
        mean_returns: For each model, each month's mean over the observed assets, or NaN.
        n_observed: For each model, each month's number of those assets.
        huge_returns: The largest come first.
    """

    fingerprint: str
    mean_returns: dict[Variables, np.ndarray]
    n_observed: dict[Variables, np.ndarray]
    huge_returns: list[HugeReturn]


@dataclass(frozen=True)
class _BlockFindings:
    """What the check found in some blocks. The arrays are (model, month)."""

    counts: ReturnCounts
    digests: bytes
    checksums: list[int]
    return_sums: np.ndarray
    n_observed: np.ndarray
    huge_returns: list[HugeReturn]


def check_panel(
    blocks: BlockedPanel, models: Sequence[Variables], runner: Runner, *, fingerprint: bool = True
) -> CheckedPanel:
    """Check every value of the panel. Without `fingerprint`, the assets are not hashed."""
    models = list(dict.fromkeys(models))
    with runner.stage("Checking the panel", len(blocks)):
        parts = [
            runner.submit(_check_block, blocks.argument(i, runner), models, fingerprint, work=1)
            for i in range(len(blocks))
        ]
        whole = runner.result(runner.reduce(_join, parts))
    whole.counts.check()
    blocks.checksums = whole.checksums
    with np.errstate(invalid="ignore"):
        means = whole.return_sums / whole.n_observed
    return CheckedPanel(
        fingerprint=_fingerprint(blocks, whole.digests),
        mean_returns=dict(zip(models, means, strict=True)),
        n_observed=dict(zip(models, whole.n_observed, strict=True)),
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


def _check_block(block: BlockSource, models: list[Variables], fingerprint: bool) -> _BlockFindings:
    if isinstance(block, StoredBlock):  # it is read again later, against its checksum
        data = load(block)
        counts = check_block(data)
        samples = [Sample(data, variables) for variables in models]
        checksums = [checksum(data)]
    else:
        samples = [sample_of(block, variables) for variables in models]
        data = samples[0].data
        counts = check_block(data)
        checksums = []
    returns = np.array([sample.returns for sample in samples])
    assets = labels_of(data, "asset")
    months = months_of(data)
    huge = [
        HugeReturn(float(data["returns"].values[t, i]), assets[i], str(months[t]))
        for t, i in np.argwhere((returns > HUGE).any(axis=0))
    ]
    return _BlockFindings(
        counts=counts,
        digests=_asset_digests(data) if fingerprint else b"",
        checksums=checksums,
        return_sums=np.nansum(returns, axis=2),
        n_observed=(~np.isnan(returns)).sum(axis=2),
        huge_returns=huge,
    )


def _asset_digests(data: xr.Dataset) -> bytes:
    """A digest of each asset in turn, so that the fingerprint does not depend on the blocks."""
    arrays = [data[name].values for name in ASSET_VARIABLES if name in data]
    digests = b""
    for i, label in enumerate(labels_of(data, "asset")):
        asset = hashlib.sha256(repr(label).encode())
        for values in arrays:
            asset.update(_canonical(values[:, i]).data)
        digests += asset.digest()[:16]
    return digests


def _canonical(values: np.ndarray) -> np.ndarray:
    """A copy in which every NaN has the same bits."""
    copy = np.array(values, dtype="<f8", order="C")
    copy[np.isnan(copy)] = np.nan
    return copy


def _join(*parts: _BlockFindings) -> _BlockFindings:
    return _BlockFindings(
        counts=sum((part.counts for part in parts), ReturnCounts()),
        digests=b"".join(part.digests for part in parts),
        checksums=[value for part in parts for value in part.checksums],
        return_sums=np.sum([part.return_sums for part in parts], axis=0),
        n_observed=np.sum([part.n_observed for part in parts], axis=0),
        huge_returns=[huge for part in parts for huge in part.huge_returns],
    )
