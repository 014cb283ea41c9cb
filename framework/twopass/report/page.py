"""`report.html`, one file that loads nothing, and the tables and figures saved beside it."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import jinja2

from twopass.compute.runner import Runner, active_runner
from twopass.report import rendering
from twopass.report.contents import (
    DETAIL_TOPICS,
    Contents,
    contents_of_section,
    contents_of_verdict,
)
from twopass.report.figures import style
from twopass.report.latex import as_latex
from twopass.report.rendering import Extract, Rendered
from twopass.results.run import Run, as_run
from twopass.run_folder.csv_files import to_csv
from twopass.run_folder.section import Section, all_sections
from twopass.scoring.stocks.deciles import EVIDENCE
from twopass.storage import Location, PathLike, locked
from twopass.summary import verdict
from twopass.summary.alerts import alerts
from twopass.summary.limits import limits

_FIGURE = re.compile(r'data-figure="([\w-]+) (\w+)"(?: src="data:image/webp;base64,([^"]+)")?')


@dataclass(frozen=True)
class Chapter:
    """All that the report has on one model and split, or on one comparison across them."""

    verdict: verdict.Verdict
    stem: str
    parts: Contents
    section: Section | None = None

    def files(self) -> Iterator[str]:
        """The names of its tables and figures, within the run folder."""
        for part in self.parts.values():
            for table in part.tables:
                yield from (f"tables/{self.stem}-{table.name}.{end}" for end in ("csv", "tex"))
            for drawing in part.drawings:
                yield from (f"figures/{self.stem}-{drawing.name}.{end}" for end in ("png", "pdf"))


def write_report(folder: PathLike | Run, *, progress: bool = False) -> str:
    """Rebuild a run's `report.html`, `tables/` and `figures/`, without fitting.

    Args:
        folder: A run, or its folder.
        progress: Show a progress bar on standard error.

    Returns:
        The page's path or URL.

    Examples:
        >>> twopass.write_report("runs/first")  # doctest: +SKIP
    """
    run = as_run(folder)
    with locked(run._folder.location):
        run._folder.check_unchanged(run._manifest)
        return write_page(run, active_runner(progress=progress))


def write_page(run: Run, runner: Runner) -> str:
    """Write the report into a folder that the caller has locked, and return the page's URL."""
    manifest = run._manifest
    folder = run._folder.location
    chapters = list(_chapters(run))
    figures = _write_files(chapters, folder, runner)
    run._folder.list_report_files([name for chapter in chapters for name in chapter.files()])
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("twopass.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(
        manifest=manifest,
        total_failure=verdict.TOTAL_FAILURE if manifest.all_failed else "",
        evidence=EVIDENCE if any(EVIDENCE in chapter.parts for chapter in chapters) else None,
        topics=[topic for topic in DETAIL_TOPICS if any(topic in c.parts for c in chapters)],
        variables_of=vars,
        method=verdict.method_note(manifest.sweeps, len(manifest.scoring.get("trading", ()))),
        alerts=alerts(run.tables, manifest),
        limits=limits(run.tables, manifest),
        chapters=chapters,
        first_screen=verdict.first_screen([chapter.verdict for chapter in chapters]),
        figures=figures,
        styles=style.line_styles(manifest.strategies),
        as_toml=partial(json.dumps, ensure_ascii=False),
    )
    (folder / "report.html").write(page)
    return (folder / "report.html").url


def _chapters(run: Run) -> Iterator[Chapter]:
    manifest = run._manifest
    for number, section in enumerate(all_sections(manifest, run.tables), 1):
        found = verdict.section_verdict(section)
        parts = contents_of_section(section, found)
        yield Chapter(found, _file_stem(number, section), parts, section)
    for number, found in enumerate(verdict.verdicts_across_sections(run.tables, manifest), 1):
        yield Chapter(found, f"across-{number}", contents_of_verdict(found))


def _file_stem(number: int, section: Section) -> str:
    """The start of a chapter's file names: its number, and the plain letters of its names."""
    words = re.findall("[a-z0-9]+", f"{section.model} {section.split}".lower())
    stem = "-".join([str(number), *words])[:40].rstrip("-")
    # A CSV file has no caption, so its name bears the mark.
    return f"{stem}-in-sample" if section.in_sample else stem


def _write_files(chapters: list[Chapter], folder: Location, runner: Runner) -> dict[str, Rendered]:
    """Save the tables and figures. Those that the last report left as they should be stay."""
    earlier = _figures_of_last_report(folder)
    place = folder / "figures"
    figures = {}
    tasks = {}
    for chapter in chapters:
        if (section := chapter.section) is None:
            continue
        for drawing in (d for part in chapter.parts.values() for d in part.drawings):
            name = f"{chapter.stem}-{drawing.name}"
            inputs = rendering.inputs_of(section, drawing)
            last = earlier.get(name)
            if last and last.digest == rendering.digest_on_disk(inputs, place, name):
                figures[name] = last
            else:
                tasks[name] = Extract.of(section, drawing), drawing, inputs, place, name
    with runner.stage("Reporting", len(tasks)):
        handles = {n: runner.submit(rendering.render, *task, work=1) for n, task in tasks.items()}
        _write_tables(chapters, folder / "tables")  # while any workers draw
        return figures | {name: runner.result(handle) for name, handle in handles.items()}


def _write_tables(chapters: list[Chapter], folder: Location) -> None:
    contents = {}
    for chapter in chapters:
        for table in (table for part in chapter.parts.values() for table in part.tables):
            stem = f"{chapter.stem}-{table.name}"
            contents[f"{stem}.csv"] = to_csv(table.frame)
            contents[f"{stem}.tex"] = as_latex(table, chapter.verdict.title).encode()
    there = folder.read_files(contents.keys() & folder.names())
    folder.write_files({name: new for name, new in contents.items() if there.get(name) != new})


def _figures_of_last_report(folder: Location) -> dict[str, Rendered]:
    """The figures of the page that is there, which records what each was drawn from."""
    text = ((folder / "report.html").read_if_present() or b"").decode(errors="replace")
    return {name: Rendered(digest, image) for name, digest, image in _FIGURE.findall(text)}
