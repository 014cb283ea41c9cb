"""The run folder: what lies where, and the order that keeps it whole or marked unfinished."""

import hashlib
import json
import logging
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from twopass.contract.tables import Table
from twopass.engine.forecasting.writer import split_location
from twopass.errors import StorageError
from twopass.results.catalogue import TABLES
from twopass.run_folder import clearing
from twopass.run_folder.clearing import (
    COMMON,
    EARLIER,
    FITS,
    FORECASTS,
    MANIFEST,
    REPORT,
    REPORT_FILES,
    RUN_FORMAT,
    UNFINISHED,
    Clearing,
)
from twopass.run_folder.csv_files import column_types, from_csv, to_csv
from twopass.storage import LOCK_NAME, Location, check_format, redacted_settings

_log = logging.getLogger("twopass")

Manifest = dict[str, Any]


@dataclass(frozen=True)
class RunFolder:
    """The files of one run: its fits, forecasts, tables and manifest."""

    location: Location

    @property
    def fits(self) -> Location:
        """Results that were set aside still use the fits of the run that replaced them."""
        own = self.location / FITS
        if self.location.parent.name == EARLIER and not own.exists():
            return self.location.parent.parent / FITS
        return own

    @property
    def forecasts(self) -> Location:
        return self.location / FORECASTS

    @property
    def common(self) -> Location:
        return self.location / COMMON

    def check_ours(self) -> None:
        """Refuse a folder that holds anything but a run."""
        if self.location.is_file():
            raise StorageError(f"{self.location} is a file. A run needs a folder.")
        harmless = (LOCK_NAME, ".probe-", ".DS_Store", ".nfs", f"{UNFINISHED}.partial")
        names = {name for name in self.location.names() if not name.startswith(harmless)}
        if names and not names & {UNFINISHED, FITS}:
            raise StorageError(
                f"{self.location} holds files that are not a twopass run. Choose a new or empty "
                "folder."
            )
        if (manifest := self._readable_manifest()) is not None:
            check_format(manifest.get("format"), RUN_FORMAT, f"The run {self.location}")

    def begin(self, *, overwrite: bool) -> None:
        """Finished results stay, and open, while new fits are added beside them."""
        clearing.finish_clearing(self.location)
        if overwrite or not (self.location / MANIFEST).exists():
            clearing.clear(self.location, Clearing(fits=overwrite))

    def make_room(self, cell_keys: Mapping[tuple[str, ...], str], scoring: Any) -> Location | None:
        """Clear the results. Those that the new ones do not cover are set aside; returns where.

        The report stays if the results will be the same.
        """
        earlier, aside, is_same = self._readable_manifest(), None, False
        if earlier is not None:
            done = {tuple(c["name"]): c["key"] for c in earlier["cells"] if not c["failed"]}
            if earlier["scoring"] != scoring or not done.items() <= cell_keys.items():
                stamp = "".join(filter(str.isdigit, earlier["finished"]))
                aside = f"{stamp[:8]}-{stamp[8:17]}"
            else:
                is_same = done == cell_keys and len(done) == len(earlier["cells"])
        clearing.clear(self.location, Clearing(report=not is_same, aside=aside))
        return None if aside is None else self.location / EARLIER / aside

    def write_results(
        self, tables: Mapping[str, pd.DataFrame], offered: Sequence[Table], manifest: Manifest
    ) -> Manifest:
        """`offered` declares the strategies' tables. The manifest describes each table."""
        files, listing = {}, {}
        for name, table in (TABLES | {table.name: table for table in offered}).items():
            content = files[f"{name}.csv"] = to_csv(tables[name])
            listing[name] = {
                "sha256": _sha256(content),
                "columns": column_types(tables[name], table.types),
                "units": dict(table.columns),
                "description": table.description,
            }
        self._keep_namesakes(files)
        clearing.mark_unfinished(self.location, listing)
        self.location.write_files(files)
        strategies = {k: redacted_settings(v) for k, v in manifest["strategies"].items()}
        contents = {"tables": listing, "forecast_bytes": self._forecast_bytes(manifest)}
        whole = {"format": RUN_FORMAT, **manifest, "strategies": strategies, **contents}
        text = json.dumps(whole, indent=1)
        (self.location / MANIFEST).write(text + "\n")
        return dict(json.loads(text))

    def list_report_files(self, names: Sequence[str]) -> None:
        """Only these are ever removed from `tables/` and `figures/`, where users save their own.

        An earlier report's other files go now: once off the list, they would outlive their run.
        """
        if not (self.location / REPORT_FILES).exists():
            self._keep_namesakes({REPORT: b""})
        self.location.remove_files(set(clearing.listed_report_files(self.location)) - set(names))
        (self.location / REPORT_FILES).write("\n".join(names))

    def _keep_namesakes(self, files: Mapping[str, bytes]) -> None:
        """The run's own files were cleared, so one that has such a name is the user's."""
        taken = {name.lower() for name in self.location.names()}  # a disk may ignore the case
        for name in (name for name in files if name.lower() in taken):
            if (self.location / name).read_if_present() not in (None, files[name]):
                kept = self.location / name.replace(".", f".kept-{uuid.uuid4().hex[:8]}.")
                (self.location / name).move_to(kept)
                _log.warning("%s has the name of a file of the run, and is now %s.", name, kept)

    def check_unchanged(self, manifest: Mapping[str, Any]) -> None:
        if (self._readable_manifest() or {}).get("finished") != manifest["finished"]:
            raise StorageError(
                f"A later run has replaced the results in {self.location}. Open it again; "
                f"results that it did not repeat are under {EARLIER}/."
            )

    def mark_finished(self) -> None:
        self.location.remove_files([UNFINISHED])

    def read_manifest(self) -> Manifest:
        names = set(self.location.names())
        if not {MANIFEST, UNFINISHED} & names:
            raise StorageError(f"There is no twopass run in {self.location}.")
        if UNFINISHED in names:
            raise StorageError(
                f"The run in {self.location} is unfinished. Run the same command again to resume "
                "it."
            )
        manifest = self._readable_manifest()
        if manifest is None:
            raise self._damaged(MANIFEST)
        check_format(manifest.get("format"), RUN_FORMAT, f"The run {self.location}")
        if manifest["forecast_bytes"] != self._forecast_bytes(manifest):
            raise self._damaged("A chunk of forecasts.zarr")
        return manifest

    def read_tables(self, manifest: Manifest) -> dict[str, pd.DataFrame]:
        """A table that is younger than the run comes back empty."""
        tables = {}
        files = self.location.read_files(f"{name}.csv" for name in manifest["tables"])
        for name in dict.fromkeys([*TABLES, *manifest["tables"]]):
            if (entry := manifest["tables"].get(name)) is None:
                if TABLES[name].in_every_run:
                    raise self._damaged(MANIFEST)
                tables[name] = TABLES[name]._frame().assign(in_sample=pd.Series(dtype=bool))
                continue
            content = files.get(f"{name}.csv", b"")
            if _sha256(content) != entry["sha256"]:
                self.check_unchanged(manifest)
                raise self._damaged(f"{name}.csv")
            tables[name] = from_csv(content, entry["columns"])
        return tables

    def _forecast_bytes(self, manifest: Manifest) -> int:
        splits = (split_location(self.forecasts, i) for i in range(len(manifest["splits"])))
        return sum((split / "forecast").chunk_bytes() for split in splits)

    def _damaged(self, name: str) -> StorageError:
        return StorageError(
            f"{name} in {self.location} is missing, cut short or edited. Run the same command "
            "again: it restores the results from the stored fits."
        )

    def _readable_manifest(self) -> Manifest | None:
        return clearing.read_json(self.location / MANIFEST)


def _sha256(content: bytes) -> str:
    """Blind to line ends, which git and file transfers may change."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()
