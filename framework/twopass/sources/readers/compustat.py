"""Compustat's annual fundamentals, linked to CRSP and dated by the June rule."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from twopass.errors import DataError
from twopass.sources.files.dates import last_days, month_text, months_of_days
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import (
    NO_DATE,
    NO_LABEL,
    Batch,
    Date,
    Field,
    Flag,
    Label,
    Ledger,
    concatenate,
)
from twopass.sources.files.names import matches
from twopass.sources.readers.base import Reader, field_of
from twopass.sources.readers.repeats import drop_repeats
from twopass.sources.readers.rows import Column, Rows, look_up, pack, take

_PRIOR = "prior_"
_STANDARD_ROWS = {"indfmt": "INDL", "datafmt": "STD", "popsrc": "D", "consol": "C", "curcd": "USD"}
_JUNE = 5
_LINK_COLUMNS = ("LINKDT", "LINKENDDT", "LINKTYPE", "LINKPRIM")


class CompustatReader(Reader):
    """A fiscal year that ends in year y stands in the rows June y+1 to May y+2."""

    credit = "S&P Compustat and the CRSP/Compustat Merged link, through WRDS"
    landmarks = ("gvkey",)

    def names(self) -> list[str]:
        names = [name for name in self.tables[0].names if name]
        return names + [_PRIOR + name for name in names]

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        firms: dict[str, int] = {}
        permnos: dict[str, int] = {}
        links = self._read_links(firms, permnos)
        items = {c: self._item(c) for c in columns}
        reports = self._read_reports(set(items.values()), firms)
        report, assets, months = self._link(reports, links, list(permnos), list(firms))
        keys = pack(reports["asset"], reports["year"])
        values = {}
        for column, item in items.items():
            own = reports[item]
            values[column] = (own if item == column else look_up(keys, own, keys - 1))[report]
        return Rows(list(permnos), assets, months, values)

    def _item(self, column: Column) -> Column:
        if column.name in self.tables[0].names:
            return column
        return replace(column, name=column.name.removeprefix(_PRIOR))

    def _read_reports(self, items: Collection[Column], firms: dict[str, int]) -> Batch:
        """One report for each firm and calendar year, sorted by both."""
        fields: dict[Any, Field] = {"asset": Label("gvkey", firms, True), "day": Date("datadate")}
        fields |= {item: field_of(item, letters=True) for item in sorted(items, key=str)}
        where: dict[str, Sequence[Any]] = {
            name: [value]
            for name, value in _STANDARD_ROWS.items()
            if self.tables[0].find(name) and not matches(name, self.source.where)
        }
        reports = concatenate(self.batches(fields, where | self.source.where), self.origin)
        reports["month"] = months_of_days(reports["day"])
        drop_repeats(self, reports, list(firms))
        take(reports, np.argsort(pack(reports["asset"], reports["month"])))
        reports["year"] = reports["month"] // 12
        is_latest = np.diff(pack(reports["asset"], reports["year"]), append=-1) != 0
        self.ledger.drop("a later fiscal year ends in the same year", (~is_latest).sum())
        take(reports, is_latest)
        return reports

    def _read_links(self, firms: dict[str, int], permnos: dict[str, int]) -> pd.DataFrame:
        path = self.source.link
        tables = self.tables if path is None else [self.side_table(path, ["gvkey"])]
        permno = tables[0].find("LPERMNO", "permno")
        if permno is None:
            raise DataError(
                f"{tables[0].origin} lacks LPERMNO, which joins it to CRSP. "
                f"Set {self.key}link to the CRSP/Compustat linking table."
            )
        fields: dict[Any, Field] = {
            "firm": Label("gvkey", firms, numeric=True),
            "permno": Label(permno, permnos, numeric=True, optional=True),
        }
        # In the merged file each row names its stock, so the link's own columns may be left out.
        absent = [name for name in _LINK_COLUMNS if path is None and not tables[0].find(name)]
        link: dict[str, tuple[str, Field]] = {
            "LINKDT": ("first", Date("LINKDT", optional=True)),
            "LINKENDDT": ("last", Date("LINKENDDT", optional=True)),
            "LINKPRIM": ("primary", Flag("LINKPRIM", ("P",))),
        }
        fields |= dict(spec for name, spec in link.items() if name not in absent)
        if is_undated := bool({"LINKDT", "LINKENDDT"} & set(absent)):
            fields["report"] = Date("datadate")
        ledger = Ledger()
        rules = {"LINKTYPE": ["LC", "LU"], "LINKPRIM": ["P", "C"]}
        where = {name: codes for name, codes in rules.items() if name not in absent}
        readers = (FieldReader(table, self.source, self.key, ledger) for table in tables)
        batches = (batch for reader in readers for batch in reader.batches(fields, where))
        links = pd.DataFrame(concatenate(batches, f"{tables[0].origin}, with LC or LU links,"))
        if is_undated:
            june = (months_of_days(links.pop("report").to_numpy()) // 12 + 1) * 12 + _JUNE
            links = links.assign(first=last_days(june), last=last_days(june + 11))
        links["primary"] = links.get("primary", 1.0)
        links = links[links["permno"] != NO_LABEL].drop_duplicates()
        self.ledger.notes.append(
            f"The file lacks {', '.join(absent)}, so each report is taken to belong to its row's "
            f"{permno}. To check each link's dates and type, set {self.key}link."
            if absent
            else f"{len(links):,} distinct links in {ledger.read:,} rows are LC or LU, and P or C."
        )
        return links

    def _link(
        self, reports: Batch, links: pd.DataFrame, permnos: list[str], firms: list[str]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The report, stock and month of each row. A link must hold on the month's last day."""
        firm = reports["asset"]
        pairs = pd.DataFrame({"firm": firm, "report": np.arange(len(firm))}).merge(links, on="firm")
        june = (reports["year"][pairs["report"].to_numpy()] + 1) * 12 + _JUNE
        begins = pairs["first"].to_numpy()
        first = np.where(begins == NO_DATE, june, np.maximum(june, months_of_days(begins)))
        last = np.minimum(june + 11, months_of_days(pairs["last"].to_numpy(np.int64) + 1) - 1)
        counts = np.maximum(last - first + 1, 0)
        if not counts.any():
            raise DataError(
                f"No report in {self.origin} has a link to CRSP in the year of its use."
            )
        pair = np.repeat(np.arange(len(pairs)), counts)
        months = first[pair] + np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair]
        report, assets, primary = (
            pairs[n].to_numpy()[pair] for n in ("report", "permno", "primary")
        )
        keys = pack(assets, months)
        order = np.lexsort((-primary, keys))
        is_first = np.diff(keys[order], prepend=-1) != 0
        winner = order[is_first][np.cumsum(is_first) - 1]
        tied = (primary[order] == primary[winner]) & (report[order] != report[winner])
        if tied.any() and self.source.duplicates == "refuse":
            one, other = winner[tied][0], order[tied][0]
            raise DataError(
                f"The link gives PERMNO {permnos[assets[one]]} two firms in "
                f"{month_text(months[one])}: gvkey {firms[firm[report[one]]]} and "
                f"{firms[firm[report[other]]]}. "
                f'To keep the first, set {self.key}duplicates to "first".'
            )
        kept = order[is_first]
        self.ledger.drop("no link to CRSP", len(firm) - len(np.unique(report[kept])))
        return report[kept], assets[kept], months[kept].astype(np.int32)
