"""Ranks, filled gaps and the compact form in which an import holds its values."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import twopass
from tests.sources.helpers import MONTHS, recipe, write
from twopass.errors import SettingsError
from twopass.panel import store
from twopass.sources import format_audit
from twopass.sources.files import formats
from twopass.workflows.info import describe_import

NAMES = ["a", "b", "c"]


def with_gaps(seed=0):
    rng = np.random.default_rng(seed)
    keys = [list("ABCDEFGHIJKL"), MONTHS[:10]]
    frame = pd.MultiIndex.from_product(keys, names=["id", "date"]).to_frame(index=False)
    values = rng.normal(size=(len(frame), 3)).round(1)
    values[rng.random(values.shape) < 0.4] = np.nan
    frame[NAMES] = values
    return frame.assign(ret=rng.normal(0, 0.1, len(frame)), price=rng.uniform(0, 9, len(frame)))


def panel_of(frame, **ranks):
    return twopass.panel_from_frames(
        frame,
        asset="id",
        units="decimal",
        excess=True,
        lag=1,
        characteristics=NAMES,
        screens=["price > 1"],
        ranks=ranks,
    )


@pytest.mark.parametrize(
    ("scale", "ties", "min_known"),
    [
        ("centered", "average", 1),
        ("uniform", "min", 2),
        ("symmetric", "max", 0),
        ("normal", "average", 3),
    ],
)
def test_filled_ranks_equal_pandas(scale, ties, min_known):
    frame = with_gaps(min_known)
    panel = panel_of(frame, scale=scale, ties=ties, fill="middle", min_known=min_known)
    eligible = frame.set_index(["date", "id"]).query("price > 1")[NAMES]
    rank = eligible.groupby("date").rank(method=ties)
    n = eligible.groupby("date").transform("count")
    scaled = {
        "centered": (rank - 0.5) / n - 0.5,
        "uniform": rank / (n + 1),
        "symmetric": 2 * rank / (n + 1) - 1,
        "normal": ((rank - 0.5) / n).apply(norm.ppf),
    }[scale]
    has_enough = eligible.count(axis=1) >= min_known
    scaled[has_enough] = scaled[has_enough].fillna(0.5 if scale == "uniform" else 0)
    expected = np.stack([scaled[name].unstack() for name in NAMES], axis=2)
    np.testing.assert_array_equal(panel["characteristics"][1:], expected)
    is_past = eligible.index.get_level_values("date") < MONTHS[9]
    filled = panel.attrs["audit"]["filled"]
    assert filled["values"] == eligible[has_enough & is_past].isna().sum().sum()
    assert filled["too_few_known"] == (~has_enough & is_past).sum()


@pytest.mark.parametrize("among", ["eligible", "all"])
def test_filling_sees_neither_later_rows_nor_who_has_a_return(among):
    frame = with_gaps()
    whole = panel_of(frame, fill="middle", among=among)["characteristics"]
    is_later = frame["date"] >= MONTHS[5]
    changed = frame.copy()
    changed[is_later] = with_gaps(1)[is_later]
    changed.loc[is_later & (frame["id"] == "A"), "ret"] = np.nan
    changed = changed[~(is_later & frame["id"].isin(["B", "C", "D"]))]
    other = panel_of(changed, fill="middle", among=among)["characteristics"]
    np.testing.assert_array_equal(other[:6], whole[:6])


def test_a_month_without_any_value_is_filled_and_noted():
    frame = with_gaps()
    frame.loc[frame["date"] < MONTHS[3], "c"] = np.nan
    panel = panel_of(frame, fill="middle")
    assert np.nanmax(np.abs(panel["characteristics"][:4, :, 2])) == 0
    assert "c, 3 months up to 1963-04" in format_audit(panel)


@pytest.mark.parametrize(
    ("ranks", "message"),
    [
        ({"min_known": 2}, 'set fill = "middle"'),
        ({"fill": "middle", "min_known": 4}, "only 3 characteristics"),
        ({"fill": "middle", "scale": "none"}, "no middle rank"),
        ({"fill": "middle", "among": "complete"}, "ranks no asset that has a gap"),
    ],
)
def test_keys_that_cannot_fill_are_refused(ranks, message):
    with pytest.raises(SettingsError, match=message):
        panel_of(with_gaps(), **ranks)


def test_single_precision_never_changes_a_value(monkeypatch):
    monkeypatch.setattr(formats, "BATCH_ROWS", 50)
    frame = with_gaps().assign(price=5)
    frame["a"] = np.where(frame.index < 100, frame.index, 1 + frame.index * 1e-12)
    frame["b"] = frame["b"].astype(np.float32)
    frame["c"] = frame["c"] * 1e300
    expected = frame[NAMES].to_numpy(float).reshape(12, 10, 3).swapaxes(0, 1)
    np.testing.assert_array_equal(panel_of(frame, scale="none")["characteristics"][1:], expected)


def test_chunks_are_sized_by_bytes(tmp_path, monkeypatch):
    assert [store.chunk_size_for(721, n) for n in (15, 96, 110, 402)] == [256, 256, 128, 64]
    with_gaps().to_csv(tmp_path / "t.csv")
    path = write(tmp_path / "r.toml", recipe(tmp_path, top=f"characteristics = {NAMES}"))
    whole = twopass.import_panel(path, tmp_path / "whole")
    monkeypatch.setattr(store, "_LARGEST_BLOCK_BYTES", 2000)
    small = twopass.import_panel(path, tmp_path / "small")
    assert small.chunksizes["asset"] == (4, 4, 4)
    assert small.equals(whole)
    read_again = twopass.describe_panel(tmp_path / "small").splitlines()
    assert describe_import(small).splitlines() == [
        line for line in read_again if not line.startswith("Fingerprint")
    ]
