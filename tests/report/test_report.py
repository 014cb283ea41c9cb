import csv
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import twopass
from tests.report.hostile import NAMES, hostile_run
from twopass.report import rendering
from twopass.report.figures import style
from twopass.report.latex import latex_text
from twopass.run_folder.csv_files import column_types, from_csv, to_csv


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("outer") / "a" / "run"


@pytest.fixture(scope="module")
def run(folder):
    return hostile_run(folder)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), set(), set()
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links |= {value for key, value in attrs if key in ("src", "href")}

    def handle_data(self, data):
        self.texts.add(data)


def test_names_stay_text_in_the_page_which_loads_nothing(run, folder):
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert {*NAMES, "<img src=x>"} <= page.texts
    assert "script" not in page.tags and "x" not in page.texts
    assert all(link.startswith(("#", "data:")) for link in page.links)


def test_every_table_and_figure_is_saved_twice_under_a_safe_name(run, folder):
    assert all(
        path.is_relative_to(folder) or folder.is_relative_to(path)
        for path in folder.parents[1].rglob("*")
    )
    named = re.findall(
        r'class="file">([^<]+)<', (folder / "report.html").read_text(encoding="utf-8")
    )
    assert len(named) > 30 and all(
        re.fullmatch("(tables|figures)/[a-z0-9-]+", name) for name in named
    )
    for name in named:
        for suffix in (".csv", ".tex") if name.startswith("tables") else (".png", ".pdf"):
            assert (folder / f"{name}{suffix}").stat().st_size > 0


def test_no_cell_of_any_csv_is_a_formula(run, folder):
    cells = set()
    for path in folder.rglob("*.csv"):
        cells |= {
            cell
            for row in csv.reader(path.read_text(encoding="utf-8").splitlines())
            for cell in row
        }
    assert "'=1+1" in cells
    assert not [cell for cell in cells if re.match(r"[=+@]|-[^\d]", cell)]
    assert list(twopass.open_run(folder).metrics["strategy"].unique()) == NAMES


def test_tables_read_back_exactly():
    rng = np.random.default_rng(0)
    texts = ["'", "''a", " =x", "-1", "007", "", "nan", "TRUE", 'a,"b"\nc', "@é"]
    table = pd.DataFrame(
        {"a": texts, "b": rng.normal(size=10) ** 9, "c": range(10), "d": rng.random(10) < 0.5}
    )
    table.loc[3, "b"] = np.nan
    pd.testing.assert_frame_equal(
        from_csv(to_csv(table), column_types(table)), table, check_exact=True
    )


def test_latex_escapes():
    assert latex_text(r"$x_1$ a&b 5% <é> --\β") == (
        r"\$x\_1\$ a\&b 5\% \textless{}\'{e}\textgreater{} -{}-\textbackslash{}$\beta$"
    )


def test_the_report_is_rebuilt_without_the_fits_and_redraws_only_what_is_amiss(run, folder):
    def files():
        found = [folder / "report.html", *folder.glob("figures/*"), *folder.glob("tables/*")]
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in found}

    before = files()
    edited, removed, table = (
        next(folder.glob(name)) for name in ("*/*-deciles.png", "*/*-boxes.pdf", "*/*-verdict.tex")
    )
    edited.write_bytes(b"edited"), removed.unlink(), table.write_bytes(b"edited")
    (folder / "fits.zarr").rename(folder / "elsewhere")
    try:
        assert twopass.write_report(run) == str(folder / "report.html")
    finally:
        (folder / "elsewhere").rename(folder / "fits.zarr")
    after = files()
    assert {p: v[0] for p, v in after.items()} == {p: v[0] for p, v in before.items()}
    written = {path.stem for path in after if after[path] != before[path]}
    assert written == {"report", edited.stem, removed.stem, table.stem}


def test_a_figure_is_redrawn_when_its_table_changes(run):
    drawing = rendering.Drawing("name", "Caption.", print, ["premia"])
    section = run._section(None, None)
    inputs = {}
    for name in ("premia", "sorts"):
        listing = section.manifest.tables
        listing = listing | {name: listing[name].model_copy(update={"sha256": "other"})}
        changed = section.manifest.model_copy(update={"tables": listing})
        inputs[name] = rendering.inputs_of(replace(section, manifest=changed), drawing)
    assert inputs["premia"] != rendering.inputs_of(section, drawing) == inputs["sorts"]


def test_the_page_leads_with_the_verdict_and_folds_the_detail(run, folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    landmarks = ["Telling stocks apart", "-cumulative-loss", "-deciles", 'id="limits"', "<details"]
    places = [page.index(text) for text in landmarks]
    assert places == sorted(places) and "<details open" not in page
    assert not re.search(r"<img[^>]+(forecast-1|error-boxes|yearly-r2)", page)


def test_the_files_of_release_1_are_written_with_its_columns_and_units(run, folder):
    figures = "cumulative-error error-boxes yearly-r2 forecast-5 long-short-value heat-map-1 "
    figures += "premia-2 refits-n-kept refits-arbitrage-pct refits-mean-regressors"
    for name in figures.split():
        assert len(list(folder.glob(f"figures/*-{name}.p[nd][gf]"))) == 2
    headers = {
        "ranking": "Rank,Strategy,RMSPE,R² vs mean,In 90% set",
        "metrics-own": "Strategy,Horizon,n,RMSPE,MAPE,Std |PE|,R² vs zero,R² vs mean",
        "confidence-set": "Strategy,Horizon,In set,p,Textbook p",
        "clark-west": "Strategy,Against,Horizon,t,df,p,Textbook t,Textbook p,Kernel,Lags",
        "stock-scores": "Strategy,Stock-months,R² vs zero,Months ranked,Rank correlation,Its "
        "monthly std",
        "long-short": "Strategy,Weights,Months,Mean,Sharpe,Turnover,Drawdown,Net mean,Missing",
        "wald": "Strategy,Factor,Chi-squared,df,p,Validity",
        "estimates-1": "Parameter,Factor,Term,Estimate,Std error,Identified,Validity",
    }
    for name, header in headers.items():
        (file,) = folder.glob(f"tables/*-{name}.csv")
        assert file.read_text(encoding="utf-8").partition("\n")[0] == header
    best = run.metrics.query("universe == 'common' and horizon == 12")["rmspe"].min()
    (file,) = folder.glob("tables/*-ranking.csv")
    assert pd.read_csv(file)["RMSPE"][0] == pytest.approx(best)
    latex = file.with_suffix(".tex").read_text()
    assert f"& {100 * best:.3f} &" in latex and r"Root mean\\squared\\error (\%)" in latex


def test_a_table_that_a_strategy_offers_is_shown_with_its_units_and_capped(run, folder):
    (file,) = folder.glob("tables/*-table-odd-things.csv")
    assert list(pd.read_csv(file)["size"]) == [number / 100 for number in range(50)]
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert {"Size (% a month)", "<i>29", "29.000"} <= page.texts and "<i>30" not in page.texts
    assert any(text.startswith("<u>Odd</u> things. These are the first 30") for text in page.texts)


def test_the_figures_on_single_stocks_draw_the_runs_numbers(run):
    ax = twopass.plots.cumulative_loss(run, ax=Figure().subplots())
    ends = [line.get_ydata()[-1] for line in ax.lines[: len(NAMES)]]
    np.testing.assert_allclose(
        ends, 100 * run.tables["stock_scores"]["r2_cross_section"], atol=1e-9
    )
    ax = twopass.plots.forecast_deciles(run, ax=Figure().subplots())
    rows = run.tables["forecast_deciles"].query("strategy == @NAMES[0]")
    wanted = 100 * rows[["forecast_less_mean", "realized_less_mean"]]
    np.testing.assert_allclose(ax.lines[1].get_xydata(), wanted)
    ax = twopass.plots.choices(run, NAMES[1], ax=Figure().subplots())
    drawn = [ax.get_yticklabels()[int(y)].get_text() for y in ax.lines[0].get_ydata()]
    assert drawn == list(run.tables["choices"].query("winner")["candidate"])


def test_plots_draw_the_runs_numbers_on_the_given_axes(run):
    ax = Figure().subplots()
    assert twopass.plots.forecast_parts(run, NAMES[1], horizon=1, ax=ax) is ax
    rows = run.portfolio[
        (run.portfolio["strategy"] == NAMES[1]) & (run.portfolio["universe"] == "own")
    ]
    np.testing.assert_allclose(
        [line.get_ydata() for line in ax.lines], 100 * rows[["realized", "forecast"]].T
    )
    assert ax.get_title("left").startswith(r"\$x_1\$") and "%" in ax.get_ylabel()
    assert len(ax.patches) == 1  # the recession of 2001
    colour = ax.lines[1].get_color()
    ax = twopass.plots.cumulative_error(run, ax=Figure().subplots())
    assert ax.lines[1].get_color() == colour
    row = run.metrics.query("universe == 'common' and horizon == 12").iloc[1]
    saved = row["n"] * row["rmspe"] ** 2 * row["r2_mean"] / (1 - row["r2_mean"])
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(1e4 * saved)
    with pytest.raises(twopass.SettingsError, match="no factor 'f9'"):
        twopass.plots.premia(run, "f9", ax=ax)


def test_ten_strategies_get_ten_colours():
    for names in (list("abcdefghij"), ["aogl", "historical-mean", *"abcdefgh"]):
        assert len({entry["color"] for entry in style.line_styles(names).values()}) == 10


def test_notebook_views_escape_names(run):
    for view in (run._repr_html_(), run.fit(NAMES[0])._repr_html_()):
        assert "&lt;b&gt;x" in view and "<b>" not in view


def test_in_sample_splits_are_marked(panel):
    run = twopass.backtest(
        panel, "hybrid", twopass.Split(train=["1990-01", "2004-12"], in_sample=True)
    )
    assert all(table["in_sample"].all() for table in run.tables.values())
    assert "test (in sample)" in run.summary()
    assert "(in sample)" in twopass.plots.error_boxes(run, ax=Figure().subplots()).get_title("left")
