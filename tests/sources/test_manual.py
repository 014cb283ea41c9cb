"""The pages on data name every key, and their examples run."""

import re
import typing

import numpy as np
import pandas as pd
import pytest

from tests.sources.helpers import MONTHS, RECIPES, assert_same_panel, build, french_factors, write
from twopass.panel.store import open_panel
from twopass.settings import read_toml
from twopass.sources import TEMPLATE_KINDS, recipe_template
from twopass.sources.readers.kinds import READERS
from twopass.sources.readers.source import Kind, Source
from twopass.sources.recipe.keys import Columns, PanelFactor, Ranks, Recipe, Returns
from twopass.sources.recipe.transforms import TRANSFORMS

ROOT = RECIPES.parents[1]
PAGES = ("recipes", "prices", "members-and-accounts")
REFERENCE = "".join((ROOT / "docs" / f"{name}.md").read_text("utf-8") for name in PAGES)
GUIDE = (ROOT / "README_data.md").read_text(encoding="utf-8")


def test_the_reference_names_every_key_kind_and_transform():
    assert set(READERS) == set(typing.get_args(Kind))
    keys = [
        key
        for model in (Recipe, Returns, Ranks, Columns, Source, PanelFactor)
        for key in model.model_fields
    ]
    names = [*keys, *READERS, *TEMPLATE_KINDS, *TRANSFORMS]
    assert [name for name in names if not re.search(f"`{name}[`(]", REFERENCE)] == []


def test_the_recipe_and_the_python_example_give_the_same_panel(tmp_path, monkeypatch):
    stocks = pd.MultiIndex.from_product([[1, 2, 3], MONTHS], names=["permno", "date"])
    values = np.random.default_rng(0).uniform([-0.1, 1, 1], [0.1, 99, 50], (len(stocks), 3))
    stocks = pd.DataFrame(values, stocks, ["ret", "me", "price"]).reset_index()
    stocks.to_csv(tmp_path / "stocks.csv")
    names = ["Mkt-RF", "SMB", "HML"]
    write(tmp_path / "F-F_Research_Data_5_Factors_2x3_CSV.zip", french_factors([*names, "RF"]))
    from_files = build(tmp_path, re.search(r"```toml\n(.*?)```", REFERENCE, re.S)[1])

    factors = pd.DataFrame(dict.fromkeys(names, MONTHS.month / 100) | {"RF": 0.002}, MONTHS)
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", GUIDE, re.S)[1], {"stocks": stocks, "factors": factors})
    assert_same_panel(open_panel("mine.zarr"), from_files)


@pytest.mark.parametrize(
    ("name", "kind"), [("crsp_compustat", "crsp-compustat"), ("crsp_open", "osap")]
)
def test_templates_and_experiments_define_one_sample(tmp_path, name, kind):
    template = read_toml(write(tmp_path / "template.toml", recipe_template(kind)))
    shipped = read_toml(RECIPES / f"{name}.toml")
    for key in ("returns", "screens", "characteristics", "instruments"):
        assert template[key] == shipped[key]
