"""One read of the whole panel before any fitting: its checks, its fingerprint, its mean returns."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twopass.compute.runner import Runner
from twopass.contract.data import Variables
from twopass.engine.blocks import BlockedPanel, BlockSource, StoredBlock, checksum, load, sample_of
from twopass.engine.sample import Sample
from twopass.panel.schema import ASSET_VARIABLES, ReturnCounts, check_block, labels_of, months_of

HUGE = 10.0  # a monthly return beyond +1,000% is more often a bad price than a real one


@dataclass(frozen=True)
class CheckedPanel:
    """What one read of the whole panel found."""

    fingerprint: str
    """Of the values and labels, whatever the chunks."""
    mean_returns: dict[Variables, np.ndarray]
    """(T,) for each model: the mean over the observed assets; NaN where there is none."""
    n_observed: dict[Variables, np.ndarray]
    huge_returns: list[tuple[float, str, str]]
    """The observed returns above `HUGE`, largest first, each with its asset and month."""


@dataclass(frozen=True)
class _Part:
    counts: ReturnCounts
    digests: bytes
    checksums: list[int]
    sums: np.ndarray  # (model, total or count, time)
    huge_returns: list[tuple[float, str, str]]


def check_panel(
    blocks: BlockedPanel, models: Sequence[Variables], runner: Runner, *, fingerprint: bool = True
) -> CheckedPanel:
    """Without `fingerprint`, as when no fit will be stored, the assets are not hashed."""
    models = list(dict.fromkeys(models))
    with runner.stage("Checking the panel", len(blocks)):
        parts = [
            runner.submit(_check_block, blocks.argument(i, runner), models, fingerprint, work=1)
            for i in range(len(blocks))
        ]
        whole = runner.result(runner.reduce(_join, parts))
    whole.counts.check()
    blocks.checksums = whole.checksums
    common = blocks.common
    labels = [labels_of(common, kind) for kind in ("factor", "instrument", "characteristic")]
    names = sorted(map(str, blocks.panel.data_vars))
    total = hashlib.sha256(repr((names, labels, str(months_of(common)[0]))).encode())
    for name in sorted(map(str, common.data_vars)):
        total.update(_canonical(common[name].values).data)
    total.update(whole.digests)
    with np.errstate(invalid="ignore"):
        means = whole.sums[:, 0] / whole.sums[:, 1]
    by_model = (dict(zip(models, v, strict=True)) for v in (means, whole.sums[:, 1].astype(int)))
    huge = sorted(whole.huge_returns, reverse=True)
    return CheckedPanel(total.hexdigest(), next(by_model), next(by_model), huge)


def _check_block(block: BlockSource, models: list[Variables], fingerprint: bool) -> _Part:
    data = load(block)
    counts = check_block(data)
    arrays = [data[name].values for name in ASSET_VARIABLES if name in data]
    digests = b""
    for i, label in enumerate(labels_of(data, "asset") if fingerprint else ()):
        asset = hashlib.sha256(repr(label).encode())
        for values in arrays:
            asset.update(_canonical(values[:, i]).data)
        digests += asset.digest()[:16]
    # A block in memory is kept from now on. A stored one is read again, against its checksum.
    returns = [(sample_of(data, v) if data is block else Sample(data, v)).returns for v in models]
    sums = [(np.nansum(values, axis=1), (~np.isnan(values)).sum(axis=1)) for values in returns]
    assets, months, values = data["asset"].values, months_of(data), data["returns"].values
    places = np.argwhere(np.any([observed > HUGE for observed in returns], axis=0))
    huge = [(float(values[t, i]), str(assets[i]), str(months[t])) for t, i in places]
    checksums = [checksum(data)] if isinstance(block, StoredBlock) else []
    return _Part(counts, digests, checksums, np.array(sums), huge)


def _canonical(values: np.ndarray) -> np.ndarray:
    """NaN has many bit patterns."""
    copy = np.array(values, dtype="<f8", order="C")
    copy[np.isnan(copy)] = np.nan
    return copy


def _join(*parts: _Part) -> _Part:
    return _Part(
        sum((part.counts for part in parts), ReturnCounts()),
        b"".join(part.digests for part in parts),
        [value for part in parts for value in part.checksums],
        np.sum([part.sums for part in parts], axis=0),
        [huge for part in parts for huge in part.huge_returns],
    )
