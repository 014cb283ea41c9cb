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

from twopass.run_folder.earlier_releases import TABLES_OF_1_0
from twopass.run_folder.manifest import RUN_FORMAT
from twopass.storage import Location, is_zarr_file

MANIFEST = "manifest.json"
UNFINISHED = "unfinished.json"
REPORT = "report.html"
REPORT_FILES = ".report-files"
EARLIER = "earlier"
FITS = "fits.zarr"
FORECASTS = "forecasts.zarr"
COMMON = "common.zarr"
WEIGHTS = "weights.zarr"

_FILES_COPIED_AT_ONCE = 256
_STAMP = re.compile(r"\d{8}-\d+")
_PARTIAL = r"\.partial-[0-9a-f]{8}"  # left by a write that was killed
_LEFTOVER = re.compile(rf"(?!\.lock)[\w.-]+{_PARTIAL}|\.probe-[0-9a-f]{{32}}")
_RESULT_FOLDERS: dict[str, Callable[[str], object]] = {
    FORECASTS: is_zarr_file,
    COMMON: is_zarr_file,
    WEIGHTS: is_zarr_file,
    "tracebacks": re.compile(rf"\d+\.txt({_PARTIAL})?").fullmatch,
}


@dataclass(frozen=True)
class Removal:
    """What is to leave the folder, besides the manifest and the tables.

    Attributes:
        report: The report goes too.
        forecasts: The forecasts go too, with the tracebacks of the cells that made none.
        fits: The fits and all earlier results go too.
        aside: The subfolder of `earlier/` to which the files move. Without it they are deleted.
            Forecasts that stay are copied there.
        rescored_from: For a rescoring, the subfolder of `earlier/` that has the last whole results.
    """

    report: bool = True
    forecasts: bool = True
    fits: bool = False
    aside: str | None = None
    rescored_from: str | None = None


def read_json(file: Location) -> dict[str, Any] | None:
    """A file's JSON object, or None if it is absent or garbled."""
    try:
        content = json.loads(file.read_if_present() or "null")
    except ValueError:
        return None
    return content if isinstance(content, dict) else None


def mark_unfinished(
    folder: Location,
    tables: Iterable[str] = (),
    rescored_from: str | None = None,
    step: Removal | None = None,
) -> None:
    """Write the journal: the tables that are twopass's own, and the work that is under way."""
    journal = {
        "format": RUN_FORMAT,
        "tables": sorted(tables),
        "clearing": None if step is None else asdict(step),
        "rescored_from": rescored_from,
    }
    (folder / UNFINISHED).write(json.dumps(journal) + "\n")


def rescored_from(folder: Location) -> str | None:
    """The subfolder of `earlier/` with the last whole results, if a rescoring is unfinished."""
    return _as_stamp((read_json(folder / UNFINISHED) or {}).get("rescored_from"))


def finish_clearing(folder: Location) -> None:
    """End a clearing that was cut short, if there is one."""
    step = (read_json(folder / UNFINISHED) or {}).get("clearing")
    if isinstance(step, dict):
        removal = Removal(
            report=bool(step.get("report")),
            forecasts=bool(step.get("forecasts", True)),
            fits=bool(step.get("fits")),
            aside=_as_stamp(step.get("aside")),
            rescored_from=_as_stamp(step.get("rescored_from")),
        )
        clear(folder, removal)


def clear(folder: Location, step: Removal) -> None:
    """Take the results out, and leave the folder marked as unfinished."""
    names = folder.names()
    tables = _own_tables(folder, names)
    files = [f"{table}.csv" for table in tables]
    files += filter(_LEFTOVER.fullmatch, names)
    if step.report and REPORT_FILES in names:
        files += [*listed_report_files(folder), REPORT]
    subfolders = [name for name in _RESULT_FOLDERS if name in names]
    staying = []
    for name in subfolders:
        if step.forecasts or name == WEIGHTS:  # the weights come from scoring
            files += _own_files(folder, name, _RESULT_FOLDERS[name])
        else:
            own = filter(_RESULT_FOLDERS[name], (folder / name).files())
            staying += [f"{name}/{file}" for file in own]
    # The manifest goes first, so that an open `Run` notices. The report's list goes last.
    stages = [[MANIFEST], files, [REPORT_FILES] if step.report else []]
    stages = [_present(folder, names, stage) for stage in stages]
    if any(stages) or step.fits or step.aside:
        mark_unfinished(folder, tables, step.rescored_from, step)
        if step.aside is None:
            for stage in stages:
                folder.remove_files(stage)
        else:
            _set_aside(folder, stages, staying, folder / EARLIER / step.aside)
        if step.fits:
            _delete_fits(folder, names)
        for name in subfolders:
            (folder / name).prune()
    mark_unfinished(folder, rescored_from=step.rescored_from)


def listed_report_files(folder: Location) -> list[str]:
    """The files in `tables/` and `figures/` that the last report wrote."""
    listing = (folder / REPORT_FILES).read_if_present() or b""
    names = listing.decode(errors="replace").split()
    return [name for name in names if re.fullmatch(r"(tables|figures)/[\w-]+\.\w+", name)]


def _own_tables(folder: Location, names: list[str]) -> set[str]:
    """The tables in the folder that the manifest or the journal lists; else release 1.0's."""
    records = (read_json(folder / name) or {} for name in (MANIFEST, UNFINISHED) if name in names)
    lists = [record["tables"] for record in records if "tables" in record]
    listed = {table for tables in lists for table in tables} if lists else set(TABLES_OF_1_0)
    return {table for table in listed if re.fullmatch(r"\w+", table) and f"{table}.csv" in names}


def _own_files(folder: Location, name: str, is_own: Callable[[str], object]) -> list[str]:
    """The run's files in a subfolder. Of a link, only the link: its target lies elsewhere."""
    if (folder / name).is_link():
        return [name]
    return [f"{name}/{file}" for file in (folder / name).files() if is_own(file)]


def _present(folder: Location, names: list[str], files: list[str]) -> list[str]:
    """Those of the files that exist. `names` are the folder's own entries."""
    found = set(names)
    for name in {"tables", "figures"} & found & {file.partition("/")[0] for file in files}:
        found.update(f"{name}/{file}" for file in (folder / name).names())
    return [file for file in files if file in found or file.partition("/")[0] in _RESULT_FOLDERS]


def _as_stamp(value: object) -> str | None:
    """The value if it names a subfolder of `earlier/`, so that no journal can steer a path."""
    return value if isinstance(value, str) and _STAMP.fullmatch(value) else None


def _set_aside(
    folder: Location, stages: list[list[str]], staying: list[str], place: Location
) -> None:
    """Move the files of each stage to `place`, and copy those that are `staying`."""
    mark_unfinished(place)
    for files in stages:
        folder.transfer_files(files, place)
        folder.remove_files(files)
    for start in range(0, len(staying), _FILES_COPIED_AT_ONCE):
        place.write_files(folder.read_files(staying[start : start + _FILES_COPIED_AT_ONCE]))
    place.remove_files([UNFINISHED])


def _delete_fits(folder: Location, names: list[str]) -> None:
    """Delete the fits, and before them the earlier results, which use them."""
    earlier = folder / EARLIER
    if EARLIER in names and not earlier.is_link():
        for place in (earlier / name for name in earlier.names() if _STAMP.fullmatch(name)):
            if not place.is_link() and {MANIFEST, UNFINISHED} & set(place.names()):
                clear(place, Removal(fits=True))
                place.remove_files([UNFINISHED])
        earlier.prune()
    if FITS in names:
        folder.remove_files(_own_files(folder, FITS, is_zarr_file))
        (folder / FITS).prune()
