"""Every storage call of an import, a run and an overwrite fails in turn, on a disk and on S3.

Each call is refused once. Each call that changes something is also the last of a process that
dies. Afterwards nothing is lost, and a rerun gives the undisturbed numbers.

S3 is moto in this process. With S3_OVER_HTTP=1 it is moto's server, which takes over an hour.
"""

import os
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zarr.core.buffer.cpu import Buffer

import twopass
from tests.helpers import small_panel
from tests.storage.faults import contents, sweep
from tests.storage.s3_server import moto, moto_in_process
from twopass.storage import Location

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore"), pytest.mark.timeout(7200)]

RECIPE = """factors = ["f.mkt"]
returns = {formula = "r.ret", excess = true}
sources.f = {kind = "table", file = "f.csv", date = "date", units = "decimal"}
sources.r = {kind = "table", file = "r.csv", date = "date", units = "decimal", wide = "ret"}
"""
MINE = {"notes.txt": b"mine", "returns/notes.txt": b"mine", "fits.zarr/notes.txt": b"mine"}
PANEL = small_panel(n_assets=4, n_factors=1)[["returns", "factors"]]
OLD_TEST, NEW_TEST = ["2003-01", "2003-12"], ["2004-01", "2004-12"]


@pytest.fixture(params=["disk", "s3"])
def root(request, tmp_path):
    if request.param == "disk":
        yield Location.of(tmp_path / "trials")
    else:
        with moto() if os.environ.get("S3_OVER_HTTP") else moto_in_process():
            yield Location("s3://bucket/trials")


@pytest.fixture
def report(request, record_property):
    def note(points):
        record_property("points", points)
        print(f"\n{request.node.name}: {points} faults")

    return note


@pytest.fixture
def recipe(tmp_path):
    months = pd.Index(pd.period_range("2000-01", periods=24, freq="M"), name="date")
    values = np.random.default_rng(0).normal(0, 0.05, (24, 4)).round(4)
    pd.DataFrame(values[:, :1], months, ["mkt"]).to_csv(tmp_path / "f.csv")
    pd.DataFrame(values[:, 1:], months, list("abc")).to_csv(tmp_path / "r.csv")
    (tmp_path / "recipe.toml").write_text(RECIPE)
    return tmp_path / "recipe.toml"


@pytest.mark.parametrize("overwrite", [False, True], ids=["first", "overwrite"])
def test_an_import(root, recipe, tmp_path, overwrite, report):
    new = twopass.import_panel(recipe, tmp_path / "new").compute()
    old = small_panel(n_assets=4)[["returns", "factors", "market_cap"]]
    twopass.save_panel(old, tmp_path / "old", chunk_size=2)
    mine = MINE if overwrite else {}
    start = contents(Location.of(tmp_path / "old")) | mine if overwrite else {}

    def check(place, succeeded):
        assert place.read_files(mine) == mine
        allowed = [new] if succeeded else [new, old] if overwrite else [new, None]
        try:
            found = twopass.open_panel(place.url).compute(scheduler="synchronous")
        except twopass.StorageError:
            assert allowed[-1] is None
        else:
            assert any(found.equals(panel) for panel in allowed if panel is not None)
        plain = None
        with suppress(Exception):  # it may fail in the middle, but must not give a mixture
            files = {name: Buffer.from_bytes(data) for name, data in contents(place).items()}
            plain = xr.open_zarr(place.url if place.is_local else files, chunks=None).load()
        assert plain is not None or not succeeded
        if plain is not None and plain.variables:
            assert plain.equals(new) or plain.equals(old)

    def rerun(place):
        is_there = ".zattrs" in place.names()
        twopass.import_panel(recipe, place.url, overwrite=overwrite or is_there)
        check(place, True)
        assert place.files().keys() == Location.of(tmp_path / "new").files().keys() | mine.keys()

    def operation(place):
        twopass.import_panel(recipe, place.url, overwrite=overwrite)

    report(sweep(root, start, operation, check, rerun))


def backtest(place, test, **options):
    split = twopass.Split(test=test)
    return twopass.backtest(PANEL, "historical-mean", split, out=place.url, report=False, **options)


def results(run):
    forecasts = run.forecasts.compute(scheduler="synchronous")
    tables = {name: run.tables[name].to_csv() for name in ("portfolio", "metrics", "yearly")}
    return tables | {"forecasts": forecasts.to_series().to_csv()}


@pytest.mark.parametrize("kind", ["first", "beside", "overwrite"])
def test_a_run(root, tmp_path, kind, report):
    """`beside` goes into the folder of a run with another split, whose results must stay."""
    old = results(backtest(Location.of(tmp_path / "old"), OLD_TEST))
    new = results(backtest(Location.of(tmp_path / "new"), NEW_TEST))
    mine = {} if kind == "first" else MINE
    start = {} if kind == "first" else contents(Location.of(tmp_path / "old")) | mine

    def check(place, succeeded):
        assert place.read_files(mine) == mine
        try:
            run = twopass.open_run(place.url)
        except twopass.StorageError as error:
            assert not succeeded and ("unfinished" in str(error) or not start), error
        else:
            assert results(run) in ([new] if succeeded else [new, old])

    def operation(place):
        run = backtest(place, NEW_TEST, overwrite=kind == "overwrite")
        assert run.failures.empty  # a fault of the storage is none of the strategy's
        return run

    def rerun(place):
        assert results(operation(place)) == new and place.read_files(mine) == mine
        earlier = (place / "earlier").names()
        assert len(earlier) == (kind == "beside")
        for name in earlier:
            run = twopass.open_run((place / "earlier" / name).url)
            assert results(run) == old and run.fit("historical-mean").kept.any()

    # Once the old results are out of the way, the calls are those of a first run.
    until = {"first": None, "beside": "forecasts.zarr", "overwrite": "fits.zarr"}[kind]
    report(sweep(root, start, operation, check, rerun, until))
