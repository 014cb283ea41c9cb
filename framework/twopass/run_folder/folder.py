"""The run folder: what lies where, and the order that keeps it whole or marked unfinished."""

import hashlib
import json
import logging
import re
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from twopass.contract.tables import Table
from twopass.errors import StorageError
from twopass.run_folder import clearing
from twopass.run_folder.clearing import (
    COMMON,
    EARLIER,
    FITS,
    FORECASTS,
    MANIFEST,
    REPORT,
    REPORT_FILES,
    UNFINISHED,
    WEIGHTS,
    Removal,
)
from twopass.run_folder.csv_files import column_types, from_csv, to_csv
from twopass.run_folder.earlier_releases import TABLES_OF_1_0, parse_manifest
from twopass.run_folder.forecasts import split_location
from twopass.run_folder.manifest import RUN_FORMAT, CellName, Manifest, TableRecord
from twopass.run_folder.scratch import SCRATCH
from twopass.storage import LOCK_NAME, Location, check_format

_log = logging.getLogger("twopass")


@dataclass(frozen=True)
class RunFolder:
    """The files of one run: its fits, forecasts, tables and manifest."""

    location: Location

    @property
    def fits(self) -> Location:
        """The store of fits. Results that were set aside use that of the folder above."""
        folder = self.location
        while folder.parent.name == EARLIER and not (folder / FITS).exists():
            folder = folder.parent.parent
        return folder / FITS

    @property
    def forecasts(self) -> Location:
        return self.location / FORECASTS

    @property
    def weights(self) -> Location:
        return self.location / WEIGHTS

    @property
    def common(self) -> Location:
        return self.location / COMMON

    def check_ours(self) -> None:
        """Refuse a folder that holds anything but a run."""
        if self.location.is_file():
            raise StorageError(f"{self.location} is a file. A run needs a folder.")
        harmless = (LOCK_NAME, ".probe-", ".DS_Store", SCRATCH, ".nfs", f"{UNFINISHED}.partial")
        names = {name for name in self.location.names() if not name.startswith(harmless)}
        if names and not names & {UNFINISHED, FITS}:
            raise StorageError(
                f"{self.location} holds files that are not a twopass run. Choose a new or empty "
                "folder."
            )
        if (content := self._manifest_content()) is not None:
            self._check_format(content)

    def check_holds_run(self) -> None:
        """Refuse a folder without a run, finished or not."""
        if not {MANIFEST, UNFINISHED} & set(self.location.names()):
            raise StorageError(f"There is no twopass run in {self.location}.")

    def begin(self, *, overwrite: bool) -> None:
        """Get ready for new fits. Finished results stay, and open, while those are added."""
        clearing.finish_clearing(self.location)
        if overwrite or not (self.location / MANIFEST).exists():
            clearing.clear(self.location, Removal(fits=overwrite))

    def make_room(
        self,
        cell_keys: Mapping[CellName, str],
        scoring: Mapping[str, Any],
        score_codes: Mapping[str, str],
    ) -> Location | None:
        """Clear the results, and return where they went if the new ones do not cover them.

        The report stays if the results will be the same.
        """
        aside = None
        is_same = False
        earlier = None
        content = self._manifest_content() or {}
        with suppress(StorageError):  # results with a damaged manifest are simply replaced
            earlier = self._parsed(content)
        if earlier is not None:
            done = {cell.name: cell.key for cell in earlier.cells if not cell.failed}
            codes = {name: score.code for name, score in earlier.scores.items()}
            is_covered = done.items() <= cell_keys.items() and codes.items() <= score_codes.items()
            if earlier.scoring != scoring or not is_covered:
                aside = _stamp(earlier)
            elif len(done) == len(earlier.cells):
                is_same = done == cell_keys and codes == score_codes
        clearing.clear(self.location, Removal(report=not is_same, aside=aside))
        return None if aside is None else self.location / EARLIER / aside

    def last_scored(self) -> "RunFolder":
        """The folder with the last whole results: this one, unless a rescoring was cut short."""
        if (aside := clearing.rescored_from(self.location)) is None:
            return self
        clearing.finish_clearing(self.location)
        return RunFolder(self.location / EARLIER / aside)

    def set_scores_aside(self, manifest: Manifest) -> Location:
        """Move the results to `earlier/`, keep a copy of the forecasts, and return the place.

        If an earlier rescoring has done that already, only what it went on to write is removed.
        """
        stamp = _stamp(manifest)
        is_resumed = clearing.rescored_from(self.location) is not None
        step = Removal(forecasts=False, aside=None if is_resumed else stamp, rescored_from=stamp)
        clearing.clear(self.location, step)
        return self.location / EARLIER / stamp

    def write_results(
        self, tables: Mapping[str, pd.DataFrame], declared: Mapping[str, Table], manifest: Manifest
    ) -> dict[str, Any]:
        """Write the declared tables, and then the manifest, whose content is returned."""
        files = {}
        listing = {}
        for name, table in declared.items():
            rows = manifest.with_in_sample(tables[name])
            files[f"{name}.csv"] = content = to_csv(rows)
            listing[name] = TableRecord(
                sha256=_sha256(content),
                columns=column_types(rows, table.types),
                units=dict(table.columns),
                description=table.description,
            )
        self._keep_namesakes(files)
        clearing.mark_unfinished(self.location, listing, clearing.rescored_from(self.location))
        self.location.write_files(files)
        contents = {"tables": listing, "forecast_bytes": self._forecast_bytes(manifest)}
        whole = manifest.model_copy(update=contents).as_json()
        (self.location / MANIFEST).write(json.dumps(whole, indent=1) + "\n")
        return whole

    def remove_tracebacks(self, *, after: int) -> None:
        """Delete the tracebacks with higher numbers, which are those of the user's scores."""
        folder = self.location / "tracebacks"
        numbered = (name for name in folder.names() if re.fullmatch(r"\d+\.txt", name))
        folder.remove_files(name for name in numbered if int(name.partition(".")[0]) > after)

    def write_traceback(self, number: int, text: str) -> str:
        """Save why something failed, and return the file's name within the folder."""
        (self.location / "tracebacks" / f"{number}.txt").write(text)
        return f"tracebacks/{number}.txt"

    def list_report_files(self, names: Sequence[str]) -> None:
        """Record the report's files in `tables/` and `figures/`, where users save their own too.

        Only listed files are ever removed. So an earlier report's other files go now: once off the
        list, they would outlive their run.
        """
        if not (self.location / REPORT_FILES).exists():
            self._keep_namesakes({REPORT: b""})
        self.location.remove_files(set(clearing.listed_report_files(self.location)) - set(names))
        (self.location / REPORT_FILES).write("\n".join(names))

    def check_unchanged(self, manifest: Manifest) -> None:
        """Raise `StorageError` if the folder no longer holds the results of this manifest."""
        if (self._manifest_content() or {}).get("finished") != manifest.finished:
            raise StorageError(
                f"A later run has replaced the results in {self.location}. Open it again; "
                f"results that it did not repeat are under {EARLIER}/."
            )

    def mark_finished(self) -> None:
        self.location.remove_files([UNFINISHED])

    def read_manifest(self) -> dict[str, Any]:
        """The content of `manifest.json`, if the run is finished and its forecasts are whole."""
        self.check_holds_run()
        if (self.location / UNFINISHED).exists():
            raise StorageError(
                f"The run in {self.location} is unfinished. Run the same command again to resume "
                "it."
            )
        content = self._manifest_content()
        if content is None:
            raise self._damaged(MANIFEST)
        self._check_format(content)
        manifest = self._parsed(content)
        if not manifest.tables.keys() >= set(TABLES_OF_1_0):
            raise self._damaged(MANIFEST)
        if manifest.forecast_bytes != self._forecast_bytes(manifest):
            raise self._damaged("A chunk of forecasts.zarr")
        return content

    def read_tables(self, manifest: Manifest) -> dict[str, pd.DataFrame]:
        """Every table that the manifest lists, checked against its checksum."""
        tables = {}
        files = self.location.read_files(f"{name}.csv" for name in manifest.tables)
        for name, record in manifest.tables.items():
            content = files.get(f"{name}.csv", b"")
            if _sha256(content) != record.sha256:
                self.check_unchanged(manifest)
                raise self._damaged(f"{name}.csv")
            tables[name] = from_csv(content, record.columns)
        return tables

    def _keep_namesakes(self, files: Mapping[str, bytes]) -> None:
        """Rename any file that one of these would replace. The run's own were cleared before."""
        taken = {name.lower() for name in self.location.names()}  # a disk may ignore the case
        for name in (name for name in files if name.lower() in taken):
            if (self.location / name).read_if_present() not in (None, files[name]):
                kept = self.location / name.replace(".", f".kept-{uuid.uuid4().hex[:8]}.")
                (self.location / name).move_to(kept)
                _log.warning("%s has the name of a file of the run, and is now %s.", name, kept)

    def _forecast_bytes(self, manifest: Manifest) -> int:
        splits = (split_location(self.forecasts, i) for i in range(len(manifest.splits)))
        return sum((split / "forecast").chunk_bytes() for split in splits)

    def _damaged(self, name: str) -> StorageError:
        return StorageError(
            f"{name} in {self.location} is missing, cut short or edited. Run the same command "
            "again: it restores the results from the stored fits."
        )

    def _manifest_content(self) -> dict[str, Any] | None:
        return clearing.read_json(self.location / MANIFEST)

    def _check_format(self, content: Mapping[str, Any]) -> None:
        check_format(content.get("format"), RUN_FORMAT, f"The run {self.location}")

    def _parsed(self, content: Mapping[str, Any]) -> Manifest:
        try:
            return parse_manifest(content)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise self._damaged(MANIFEST) from error


def _stamp(manifest: Manifest) -> str:
    """The name of the subfolder of `earlier/` for these results: their date and time."""
    digits = "".join(filter(str.isdigit, manifest.finished))
    return f"{digits[:8]}-{digits[8:17]}"


def _sha256(content: bytes) -> str:
    """A checksum that ignores line ends, which git and file transfers may change."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()
