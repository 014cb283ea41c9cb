import numpy as np
import pandas as pd
import pytest

import twopass
from tests.sources.helpers import TABLE, build_table, write

ROWS = pd.DataFrame(
    {
        "date": ["1964-01", "1964-02", "1964-03"] * 2,
        "id": [*"AAABBB"],
        "ret": [0.01, -0.02, 0.03, 0.02, 0.01, -0.01],
        "sector": ["Oil", "Oil", "Banks", "Toys", None, "Toys"],
        "sic": [1311, 1311, 6020, 3944, 3944, 3944],
    }
)
LAGGED = [[None, None], ["Oil", "Toys"], ["Oil", None], ["Banks", "Toys"]]


def labelled(panel):
    labels = [*panel["category"].attrs["labels"], None]
    return [[labels[int(c)] for c in row] for row in panel["category"].fillna(-1).values]


def test_a_recipes_category_is_that_of_the_month_before(tmp_path):
    text = ROWS.to_csv(index=False)
    assert labelled(build_table(tmp_path, text, top='category = "sector"')) == LAGGED
    carried = build_table(tmp_path, text, top='category = "carry(sector, 3)"')
    assert labelled(carried)[2] == ["Oil", "Toys"]
    two_digits = build_table(tmp_path, text, top='category = "floor(sic / 100)"')
    assert labelled(two_digits)[2:] == [["13", "39"], ["60", "39"]]


def test_a_table_without_dates_holds_in_every_month(tmp_path):
    source = TABLE + '[sources.s]\nkind = "attributes"\nfile = "s.csv"\nasset = "symbol"'
    write(tmp_path / "s.csv", "symbol,industry\nB,Toys\nZ,Cars\nA,Oil\n")
    panel = build_table(tmp_path, ROWS.to_csv(index=False), source, 'category = "industry"')
    assert labelled(panel)[1:] == [["Oil", "Toys"]] * 3
    assert "hindsight" in twopass.describe_panel(panel)
    write(tmp_path / "s.csv", "symbol,industry\nA,Toys\nA,Oil\n")
    with pytest.raises(twopass.DataError, match="for 'A' that differ .* 'Toys' and 'Oil'"):
        build_table(tmp_path, ROWS.to_csv(index=False), source, 'category = "industry"')


def test_frames_need_no_factors_and_take_a_category_in_any_shape():
    def panel(category):
        options = {"units": "decimal", "excess": True, "asset": "id", "lag": 1}
        return twopass.panel_from_frames(ROWS, category=category, **options)

    assert "factors" not in panel(None) and np.isnan(panel(None)["returns"][-1]).all()
    assert labelled(panel("sector")) == LAGGED
    assert labelled(panel(ROWS.pivot(index="date", columns="id", values="sector"))) == LAGGED
    assert labelled(panel({"B": 7, "A": 12}))[-1] == ["12", "7"]
