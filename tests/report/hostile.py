import twopass
from tests.helpers import small_panel

NAMES = ["<b>x</b>", "$x_1$ a&b", "=1+1", "../../é β 日本 %#{~^\\[", "NA"]


def hostile_run(folder):
    """Every name that a user can choose is one that some format would act on."""
    panel = small_panel().assign_coords(
        factor=NAMES[:2], instrument=NAMES[1:3], characteristic=NAMES[3:]
    )
    panel.attrs = {"title": "<script>alert(1)</script>", "caveat": "<img src=x>", "country": "US"}
    strategies = dict(
        zip(
            NAMES, ["aogl", "hybrid", "historical-mean", "fama-macbeth", "combination"], strict=True
        )
    )
    splits = {"../$\\bad{$": {"test": ["2000-01", "2004-12"], "refit_every": 30}}
    return twopass.backtest(panel, strategies, splits, models={"/tmp/_@m": {}}, out=folder)
