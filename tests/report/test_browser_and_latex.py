"""The report in a browser, and its tables in LaTeX."""

import shutil
import subprocess

import pandas as pd
import pytest

import twopass
from tests.helpers import SHIPPED, small_panel
from tests.report.hostile import NAMES, hostile_run

pytestmark = pytest.mark.slow

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    hostile_run(folder)
    return folder


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crowded")
    models = {"one": {"factors": ["f1"]}, "two": {}}
    twopass.backtest(
        small_panel(),
        SHIPPED,
        {"s": {"test": ["2001-01", "2004-12"], "refit_every": 24}},
        models=models,
        out=folder,
    )
    return folder


@pytest.mark.parametrize("width", [1366, 375])
@pytest.mark.parametrize("run", ["hostile", "crowded"])
def test_the_page_in_chromium(request, run, width):
    from playwright.sync_api import sync_playwright

    folder, faults, requests = request.getfixturevalue(run), [], []
    url = (folder / "report.html").as_uri()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": width, "height": 800})
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("request", lambda asked: requests.append(asked.url))
        page.goto(url)
        assert page.locator(".answer .lead").first.bounding_box()["y"] < 800 or (
            page.locator(".alert").first.bounding_box()["y"] < 800
        )
        assert page.evaluate("document.querySelectorAll('.topic[open]').length") == 0
        page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        rankings = page.evaluate(
            """[...document.querySelectorAll('.ranking')].map(card => [card.dataset.model,
            [...card.querySelectorAll('tbody tr')]
            .map(row => [...row.cells].map(cell => cell.textContent))])"""
        )
        browser.close()
    assert faults == []
    assert {asked for asked in requests if not asked.startswith("data:")} == {url}
    metrics = pd.read_csv(folder / "metrics.csv", keep_default_na=False)
    metrics = metrics.query("universe == 'common' and horizon == 12").sort_values(
        "rmspe", kind="stable"
    )
    assert len(rankings) == metrics["model"].nunique()
    for model, rows in rankings:
        wanted = metrics[metrics["model"] == model].itertuples()
        assert [row[1:4] for row in rows] == [
            [row.strategy.lstrip("'"), f"{100 * row.rmspe:.3f}", f"{100 * row.r2_mean:z.1f}"]
            for row in wanted
        ]
    assert run != "hostile" or {row[1] for row in rankings[0][1]} == set(NAMES)


def test_every_latex_table_compiles(hostile, tmp_path):
    tables = [
        path.read_text(encoding="ascii") for path in sorted((hostile / "tables").glob("*.tex"))
    ]
    assert len(tables) > 15
    body = "\\clearpage\n".join(tables)
    (tmp_path / "all.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{body}\\end{{document}}"
    )
    latex = [
        "pdflatex",
        "-halt-on-error",
        "-interaction=nonstopmode",
        "-no-shell-escape",
        "all.tex",
    ]
    done = subprocess.run(latex, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
