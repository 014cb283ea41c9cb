"""What the tables, figures and summary say of runs that are short, tied or oddly named."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, font_manager
from matplotlib.figure import Figure
from scipy import stats

import twopass
from tests.helpers import small_panel, words
from twopass.report import fit_tables, page
from twopass.report.figures import style
from twopass.report.latex import as_latex
from twopass.report.rendering import Extract
from twopass.run_folder.csv_files import column_types, from_csv, to_csv
from twopass.run_folder.folder import RunFolder
from twopass.scoring.exhibit import Exhibit
from twopass.scoring.portfolio.comparisons import PortfolioComparisons
from twopass.scoring.sorts.scores import SortedPortfolios
from twopass.storage import Location

INSIDE = "the whole of the sample, from its first month to the last"


class TiedAtFirst(twopass.PooledStrategy):
    """Until 2003 two forecasts, whose ranks fall in the second and fourth of five quantiles."""

    def fit(self, block):
        return None

    def forecast(self, month, fitted):
        signal = month.characteristics[:, 0]
        return 1.0 * (signal > np.median(signal)) if month.time < np.datetime64("2003") else signal


@pytest.fixture(scope="module")
def run():
    panel = small_panel(balanced=True)
    panel = panel.assign_coords(instrument=["dp", "bm"], characteristic=["bm", "size"])
    panel["returns"].values[:, 0] = 0.01
    panel["returns"].values[-1] = panel["factors"].values[-1] = np.nan
    splits = {
        "long": {"test": ["2002-01", "2003-12"]},
        "month": {"test": ["2002-01", "2002-01"]},
        "next": {"test": ["2004-11", "2004-12"]},
        INSIDE: {
            "train": ["1990-01", "2001-12"],
            "test": ["2001-01", "2001-12"],
            "in_sample": True,
        },
    }
    return twopass.backtest(panel, {"aogl": "aogl", "tied": TiedAtFirst()}, splits)


def frames(run, topic):
    return {table.name: table.frame for table in topic(run._section("all", "long"))}


def axes():
    return Figure(figsize=style.SIZE, layout="constrained").subplots()


def test_an_instrument_and_a_characteristic_of_one_name_keep_their_rows(run):
    shown = frames(run, fit_tables.selection)["variables-by-factor-1"]
    assert list(shown["Variable"]) == ["dp", "bm (instrument)", "bm (characteristic)", "size"]
    stored = run.tables["variables_by_factor"].query("split == 'long' and factor == 'f1'")
    assert list(shown["f1"]) == list(stored["selected_pct"])


def test_an_exact_fit_is_no_reason_for_leaving_an_asset_out(run):
    row = frames(run, fit_tables.selection)["assets"].iloc[0]
    assert row["Of these, exact fits"] == 1
    assert row["Kept"] + row["Of these, exact fits":].iloc[1:].sum() == row["Fitted"]


def test_sorts_come_in_order_and_say_how_many_months_they_cover(run):
    shown = frames(run, SortedPortfolios.exhibits)
    quantiles = shown["quantiles"].query("Strategy == 'tied' and Weights == 'equal'")
    assert list(quantiles["Quantile"]) == list("12345")
    assert list(quantiles["Months"]) == [12, 24, 12, 24, 12]
    assert list(shown["long-short"]["Months"]) == [24, 24, 24, 24]


def test_each_p_value_stands_beside_its_own_statistic(run):
    row = (
        frames(run, PortfolioComparisons.exhibits)["diebold-mariano"].query("Horizon == 1").iloc[0]
    )
    assert row["p"] == pytest.approx(2 * stats.t.sf(abs(row["t"]), row["df"]))
    assert row["Textbook p"] == pytest.approx(2 * stats.t.sf(abs(row["Textbook t"]), 23))


def test_the_summary_counts_rightly_and_explains_an_empty_ranking(run):
    summary = words(run.summary(full=True))
    assert "holds only 2 separate years in 'long'," in summary
    assert "No ranking for 'month', 'next': the test period is shorter" in summary
    size = run.portfolio.query("split == 'next' and universe == 'common'")["n_assets"].max()
    assert f"next: {size} assets a month" in summary


def test_in_sample_is_marked_in_file_names_and_at_the_end_of_long_titles(run):
    assert page._file_stem(4, run._section("all", INSIDE)).endswith("-in-sample")
    ax = twopass.plots.error_boxes(run, split=INSIDE, ax=axes())
    ax.figure.draw_without_rendering()
    (title,) = ax.findobj(lambda artist: "(in sample)" in str(artist))
    assert ax.figure.bbox.contains(*title.get_window_extent().max)


def test_figures_name_their_horizon_and_universe_and_draw_any(run):
    for plot in (twopass.plots.yearly_r2, twopass.plots.cumulative_error):
        ax = plot(run, split="long", horizon=3, universe="own", ax=axes())
        assert ax.get_title("left") == "long, horizon 3, own universe"
        assert np.isfinite(ax.lines[0].get_ydata()).sum() >= 2
        for wrong in ({"universe": "comon"}, {"horizon": 0}):
            with pytest.raises(twopass.SettingsError):
                plot(run, split="long", ax=ax, **wrong)


def test_a_single_month_shows(run):
    ax = twopass.plots.premia(run, "f1", split="month", ax=axes())
    assert ax.lines[0].get_marker() == "."
    assert [f"{day:%Y-%m}" for day in dates.num2date(ax.get_xticks())] == ["2002-01"]
    ax = twopass.plots.yearly_r2(run, split=INSIDE, horizon=1, ax=axes())
    assert np.ptp(ax.get_xlim()) < 2


def test_a_band_is_no_better_than_its_worst_refit(run):
    premia = run.tables["premia"]
    premia = premia.assign(interval=np.where(premia["time"] < "2003", "valid", "approximate"))
    mixed = Extract(run._manifest, {"premia": premia}, "all", "long")
    ax = twopass.plots.premia(mixed, "f1", band="aogl", split="long", ax=axes())
    assert ax.get_legend().get_texts()[-1].get_text() == "95% band, approximate"


def test_a_character_that_the_usual_font_lacks_comes_from_another(caplog):
    style.font_families("\U0010fffd")  # in no font: the whole search stays quiet
    assert not caplog.records
    usual, other = style.font_families("aogl \N{HIRAGANA LETTER NO}")
    assert style.font_families("aogl é β") == (usual,)
    assert not other.startswith("Last Resort")
    assert font_manager.get_font(font_manager.findfont(other)).get_char_index(0x306E)


def test_a_long_latex_table_goes_on_over_several_floats():
    latex = as_latex(
        Exhibit("t", "Title", "Note.", pd.DataFrame({"a": range(80)}), [".0f"]), "here"
    )
    floats = latex.split(r"\begin{table}")[1:]
    assert [text.count(r"\\") - 1 for text in floats] == [35, 35, 10]
    assert "Note." in floats[0] and "Title: here, continued." in floats[2]


def test_a_carriage_return_in_a_label_reads_back():
    table = pd.DataFrame({"a": ["size\r", ""], "b": [np.nan, 0.1], "c": [True, False]})
    pd.testing.assert_frame_equal(from_csv(to_csv(table), column_types(table)), table)


def test_a_new_report_removes_the_old_ones_files_and_not_the_users(tmp_path):
    folder = RunFolder(Location.of(tmp_path))
    for name in ("1-a-ranking", "2-a-ranking", "mine"):
        (folder.location / "tables" / f"{name}.csv").write("")
    folder.list_report_files(["tables/1-a-ranking.csv"])
    folder.list_report_files(["tables/2-a-ranking.csv"])
    assert {path.stem for path in (tmp_path / "tables").iterdir()} == {"2-a-ranking", "mine"}
