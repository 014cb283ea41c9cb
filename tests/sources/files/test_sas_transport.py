"""A pandas whose transport reader has changed gets a message, and never loses rows."""

import pandas as pd
import pytest

from tests.sources.helpers import MONTHS, build, recipe
from tests.sources.sas import to_sas_transport
from twopass.errors import DataError


def rename_an_attribute(reader):
    del reader.record_start


def rename_a_key_of_the_fields(reader):
    del reader.fields[0]["nform"]


def ignore_the_count_of_rows(reader):
    one_too_few = property(lambda self: 30, lambda self, count: None)
    reader.__class__ = type("Changed", (type(reader),), {"nobs": one_too_few})


@pytest.mark.parametrize(
    "change", [rename_an_attribute, rename_a_key_of_the_fields, ignore_the_count_of_rows]
)
def test_a_changed_reader_is_refused(tmp_path, monkeypatch, change):
    rows = pd.DataFrame({"id": "A", "date": MONTHS[:31].to_timestamp(), "ret": 0.01, "size": 1.0})
    to_sas_transport(rows, tmp_path / "t.csv")
    read_sas = pd.read_sas

    def changed_read_sas(*arguments, **keys):
        reader = read_sas(*arguments, **keys)
        change(reader)
        return reader

    monkeypatch.setattr(pd, "read_sas", changed_read_sas)
    with pytest.raises(DataError, match="t.csv is a SAS transport file.*pandas.*Save it as"):
        build(tmp_path, recipe(tmp_path))
