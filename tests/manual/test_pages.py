import re

import pytest

import twopass
import twopass_strategies
from tests.helpers import ROOT
from twopass.results.catalogue import TABLES
from twopass.workflows.campaign import Campaign

PAGES = {
    path: path.read_text(encoding="utf-8") for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
}


def unnamed(page, names):
    return [name for name in names if not re.search(rf"`{name}\b", PAGES[ROOT / "docs" / page])]


def test_the_manual_names_the_whole_interface():
    options = twopass.PenalisedTwoPass.model_fields
    names = [*twopass.__all__, *twopass.plots.__all__, *twopass_strategies.__all__, *options]
    assert unnamed("reference.md", names) == ["__version__"]
    manual = " ".join(PAGES.values())
    for name in twopass_strategies.__all__:
        fields = getattr(twopass_strategies, name).model_fields
        assert [key for key in fields if not re.search(rf"`{key}\b", manual)] == [], name
    settings = (Campaign, twopass.Model, twopass.Split, twopass.Scoring)
    assert unnamed("campaigns.md", [key for cls in settings for key in cls.model_fields]) == []
    assert unnamed("results.md", TABLES) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for file, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((?!http)(.+?)\)", PAGES[page])
    ):
        target = (page.parent / file).resolve() if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.+)", PAGES[target], re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "name", ["own_mean.py", "pooled_ridge.py", "summed_ridge.py", "one_factor.py", "hit_rate.py"]
)
def test_the_examples_are_short_and_stand_in_the_manual(name):
    page, most_lines = ("scores.md", 30) if name == "hit_rate.py" else ("strategies.md", 60)
    code = (ROOT / "experiments" / "examples" / name).read_text()
    assert code.count("\n") < most_lines
    assert code in PAGES[ROOT / "docs" / page]
