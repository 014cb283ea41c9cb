import numpy as np
import pandas as pd
import pyarrow as pa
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


@pytest.mark.parametrize("word", ["NA", "N/A", "None", "null", "."])
def test_a_word_in_a_frame_stays_a_label(word):
    rows = ROWS.replace({"sector": {"Oil": word}, "id": {"A": word}})
    options = {"units": "decimal", "excess": True, "asset": "id", "lag": 1}
    shapes = [
        (rows, "sector"),
        (rows.astype({"sector": "category"}), "sector"),
        (pa.Table.from_pandas(rows), "sector"),
        (rows, rows.pivot(index="date", columns="id", values="sector")),
        (rows, {word: word, "B": "Toys"}),
    ]
    for frame, category in shapes:
        panel = twopass.panel_from_frames(frame, category=category, **options)
        assert labelled(panel.sel(asset=[word, "B"]))[1] == [word, "Toys"]
        panel = twopass.panel_from_frames(frame, category=category, missing=[word], **options)
        assert labelled(panel.sel(asset=[word, "B"]))[1] == [None, "Toys"]


def test_what_pandas_prints_for_a_gap_is_no_label():
    rows = ROWS.fillna("nan")
    panel = twopass.panel_from_frames(
        rows, units="decimal", excess=True, asset="id", lag=1, category="sector"
    )
    assert labelled(panel) == LAGGED
    assert "read as missing: 1 ('nan')" in twopass.describe_panel(panel)


def test_a_word_in_a_file_is_missing_unless_the_recipe_lists_it(tmp_path):
    text = ROWS.replace("Oil", "NA").to_csv(index=False)
    panel = build_table(tmp_path, text, top='category = "sector"')
    assert labelled(panel)[1] == [None, "Toys"]
    assert "sources.t.labels lists them: 2 ('NA')" in twopass.describe_panel(panel)
    panel = build_table(tmp_path, text, TABLE + 'labels = ["NA"]', top='category = "sector"')
    assert labelled(panel)[1:3] == [["NA", "Toys"], ["NA", None]]
