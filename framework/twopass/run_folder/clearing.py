"""Taking a run's files out of its folder, in steps that can stop anywhere and be repeated.

`unfinished.json` marks a folder whose results are incomplete, and is the journal of this work. It
names the tables that twopass wrote, so that no file of the user's is taken for one, and the
clearing that is under way, so that the next run ends it before writing anything.
"""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import Any

from twopass.results.catalogue import TABLES
from twopass.storage import Location, is_zarr_file

RUN_FORMAT = 1

MANIFEST, UNFINISHED = "manifest.json", "unfinished.json"
REPORT, REPORT_FILES = "report.html", ".report-files"
EARLIER, FITS, FORECASTS, COMMON = "earlier", "fits.zarr", "forecasts.zarr", "common.zarr"

_STAMP = re.compile(r"\d{8}-\d+")
_PARTIAL = r"\.partial-[0-9a-f]{8}"  # left by a write that was killed
_LEFTOVER = re.compile(rf"(?!\.lock)[\w.-]+{_PARTIAL}|\.probe-[0-9a-f]{{32}}")
_RESULT_FOLDERS: dict[str, Callable[[str], object]] = {
    FORECASTS: is_zarr_file,
    COMMON: is_zarr_file,
    "tracebacks": re.compile(rf"\d+\.txt({_PARTIAL})?").fullmatch,
}


@dataclass(frozen=True)
class Clearing:
    """What is to leave the folder, besides the tables and the forecasts.

    Attributes:
        report: The report goes too.
        fits: The fits and all earlier results go too.
        aside: The subfolder of `earlier/` to which the files move. Without it they are deleted.
    """

    report: bool = True
    fits: bool = False
    aside: str | None = None


def read_json(file: Location) -> dict[str, Any] | None:
    """A file's JSON object, or None if it is absent or garbled."""
    try:
        content = json.loads(file.read_if_present() or "null")
    except ValueError:
        return None
    return content if isinstance(content, dict) else None


def mark_unfinished(folder: Location, tables: Iterable[str], step: Clearing | None = None) -> None:
    journal = {"format": RUN_FORMAT, "tables": sorted(tables), "clearing": step and asdict(step)}
    (folder / UNFINISHED).write(json.dumps(journal) + "\n")


def finish_clearing(folder: Location) -> None:
    """End a clearing that was cut short, if there is one."""
    step = (read_json(folder / UNFINISHED) or {}).get("clearing")
    if isinstance(step, dict):
        aside = step.get("aside") if _STAMP.fullmatch(str(step.get("aside"))) else None
        clear(folder, Clearing(bool(step.get("report")), bool(step.get("fits")), aside))


def clear(folder: Location, step: Clearing) -> None:
    """Take the results out, and leave the folder marked as unfinished."""
    names = folder.names()
    tables = _own_tables(folder, names)
    files = [f"{table}.csv" for table in tables]
    files += filter(_LEFTOVER.fullmatch, names)
    if step.report and REPORT_FILES in names:
        files += [*listed_report_files(folder), REPORT]
    for name, is_own in _RESULT_FOLDERS.items():
        files += _own_files(folder, name, is_own) if name in names else []
    # The manifest goes first, so that an open `Run` notices. The report's list goes last.
    stages = [[MANIFEST], files, [REPORT_FILES] if step.report else []]
    stages = [_present(folder, names, stage) for stage in stages]
    if any(stages) or step.fits or step.aside:
        mark_unfinished(folder, tables, step)
        _take_out(folder, stages, None if step.aside is None else folder / EARLIER / step.aside)
        if step.fits:
            _delete_fits(folder, names)
        for name in filter(names.__contains__, _RESULT_FOLDERS):
            (folder / name).prune()
    mark_unfinished(folder, ())


def listed_report_files(folder: Location) -> list[str]:
    listing = (folder / REPORT_FILES).read_if_present() or b""
    names = listing.decode(errors="replace").split()
    return [name for name in names if re.fullmatch(r"(tables|figures)/[\w-]+\.\w+", name)]


def _own_tables(folder: Location, names: list[str]) -> set[str]:
    """The tables in the folder that the manifest or the journal lists; without a list, ours."""
    records = (read_json(folder / name) or {} for name in (MANIFEST, UNFINISHED) if name in names)
    lists = [record["tables"] for record in records if "tables" in record]
    listed = {table for tables in lists for table in tables} if lists else set(TABLES)
    return {table for table in listed if re.fullmatch(r"\w+", table) and f"{table}.csv" in names}


def _own_files(folder: Location, name: str, is_own: Callable[[str], object]) -> list[str]:
    """Of a link, only the link is ours: what it leads to lies outside the folder."""
    if (folder / name).is_link():
        return [name]
    return [f"{name}/{file}" for file in (folder / name).files() if is_own(file)]


def _present(folder: Location, names: list[str], files: list[str]) -> list[str]:
    found = set(names)
    for name in {"tables", "figures"} & found & {file.partition("/")[0] for file in files}:
        found.update(f"{name}/{file}" for file in (folder / name).names())
    return [file for file in files if file in found or file.partition("/")[0] in _RESULT_FOLDERS]


def _take_out(folder: Location, stages: list[list[str]], place: Location | None) -> None:
    if place is not None:
        mark_unfinished(place, ())
    for files in stages:
        if place is not None:
            folder.transfer_files(files, place)
        folder.remove_files(files)
    if place is not None:
        place.remove_files([UNFINISHED])


def _delete_fits(folder: Location, names: list[str]) -> None:
    """Earlier results go first, since they use the fits."""
    earlier = folder / EARLIER
    if EARLIER in names and not earlier.is_link():
        for place in (earlier / name for name in earlier.names() if _STAMP.fullmatch(name)):
            if not place.is_link() and {MANIFEST, UNFINISHED} & set(place.names()):
                clear(place, Clearing(fits=True))
                place.remove_files([UNFINISHED])
        earlier.prune()
    if FITS in names:
        folder.remove_files(_own_files(folder, FITS, is_zarr_file))
        (folder / FITS).prune()
