"""Compustat's annual fundamentals, linked to CRSP and dated by the June rule."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twopass.errors import DataError
from twopass.sources.files.dates import last_days, last_whole_months, month_text, months_of_days
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import (
    NO_DATE,
    NO_LABEL,
    Date,
    Field,
    Flag,
    Label,
    Ledger,
    RowBatch,
    concatenate,
)
from twopass.sources.files.names import matches
from twopass.sources.grid import months_of_spans
from twopass.sources.readers.base import Reader, field_of
from twopass.sources.readers.repeats import drop_repeats
from twopass.sources.readers.rows import Column, Rows, keep_rows, look_up, pack_months

_PRIOR = "prior_"
_STANDARD_ROWS = {"indfmt": "INDL", "datafmt": "STD", "popsrc": "D", "consol": "C", "curcd": "USD"}
_JUNE = 5  # January is 0.
_LINK_COLUMNS = ("LINKDT", "LINKENDDT", "LINKTYPE", "LINKPRIM")


@dataclass(frozen=True)
class _LinkedRows:
    """For each row of the result: its position among the reports, its stock and its month."""

    reports: np.ndarray
    assets: np.ndarray
    months: np.ndarray


class CompustatReader(Reader):
    """Reads annual reports, and gives them to CRSP's stocks.

    A fiscal year that ends in year y stands in the rows from June y+1 to May y+2.
    """

    credit = "S&P Compustat and the CRSP/Compustat Merged link, through WRDS"
    header_names = ("gvkey",)

    def names(self) -> list[str]:
        names = [name for name in self.tables[0].names if name]
        return names + [_PRIOR + name for name in names]

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        firms: dict[str, int] = {}
        permnos: dict[str, int] = {}
        links = self._read_links(firms, permnos)
        items = {column: self._item(column) for column in columns}
        reports = self._read_reports(set(items.values()), firms)
        linked = self._link(reports, links, list(permnos), list(firms))
        keys = pack_months(reports["asset"], reports["year"])
        values = {}
        for column, item in items.items():
            by_report = reports[item]
            if item != column:
                # The column asks for the item of the year before.
                by_report = look_up(keys, by_report, keys - 1)
            values[column] = by_report[linked.reports]
        return Rows(list(permnos), linked.assets, linked.months, values)

    def _item(self, column: Column) -> Column:
        """Return the file's column behind one that may have the prefix "prior_"."""
        if column.name in self.tables[0].names:
            return column
        return replace(column, name=column.name.removeprefix(_PRIOR))

    def _read_reports(self, items: Collection[Column], firms: dict[str, int]) -> RowBatch:
        """Read one report for each firm and calendar year, sorted by both."""
        fields: dict[Any, Field] = {
            "asset": Label("gvkey", firms, numeric=True),
            "day": Date("datadate"),
        }
        fields |= {item: field_of(item, letters=True) for item in sorted(items, key=str)}
        where: dict[str, Sequence[Any]] = {
            name: [value]
            for name, value in _STANDARD_ROWS.items()
            if self.tables[0].find(name) and not matches(name, self.source.where)
        }
        reports = concatenate(self.batches(fields, where | self.source.where), self.origin)
        reports["month"] = months_of_days(reports["day"])
        drop_repeats(self, reports, list(firms))
        keep_rows(reports, np.argsort(pack_months(reports["asset"], reports["month"])))
        reports["year"] = reports["month"] // 12
        is_latest = np.diff(pack_months(reports["asset"], reports["year"]), append=-1) != 0
        self.ledger.drop("a later fiscal year ends in the same year", (~is_latest).sum())
        keep_rows(reports, is_latest)
        return reports

    def _read_links(self, firms: dict[str, int], permnos: dict[str, int]) -> pd.DataFrame:
        """Read the usable links: "firm", "permno", their "first" and "last" day, and "primary"."""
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
        if "LINKDT" not in absent:
            fields["first"] = Date("LINKDT", optional=True)
        if "LINKENDDT" not in absent:
            fields["last"] = Date("LINKENDDT", optional=True)
        if "LINKPRIM" not in absent:
            fields["primary"] = Flag("LINKPRIM", ("P",))
        is_undated = "LINKDT" in absent or "LINKENDDT" in absent
        if is_undated:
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
        if absent:
            self.ledger.notes.append(
                f"The file lacks {', '.join(absent)}, so each report is taken to belong to its "
                f"row's {permno}. To check each link's dates and type, set {self.key}link."
            )
        else:
            self.ledger.notes.append(
                f"{len(links):,} distinct links in {ledger.read:,} rows are LC or LU, and P or C."
            )
        return links

    def _link(
        self, reports: RowBatch, links: pd.DataFrame, permnos: list[str], firms: list[str]
    ) -> _LinkedRows:
        """Give each report to its stock in its months of use.

        A link must hold on the month's last day.
        """
        firm = reports["asset"]
        pairs = pd.DataFrame({"firm": firm, "report": np.arange(len(firm))}).merge(links, on="firm")
        june = (reports["year"][pairs["report"].to_numpy()] + 1) * 12 + _JUNE
        begins = pairs["first"].to_numpy()
        first = np.where(begins == NO_DATE, june, np.maximum(june, months_of_days(begins)))
        last = np.minimum(june + 11, last_whole_months(pairs["last"].to_numpy()))
        pair, months = months_of_spans(first, last)
        if not pair.size:
            raise DataError(
                f"No report in {self.origin} has a link to CRSP in the year of its use."
            )
        report = pairs["report"].to_numpy()[pair]
        assets = pairs["permno"].to_numpy()[pair]
        primary = pairs["primary"].to_numpy()[pair]
        # Of several reports for one stock and month, the one with the primary link wins.
        keys = pack_months(assets, months)
        order = np.lexsort((-primary, keys))
        is_first = np.diff(keys[order], prepend=-1) != 0
        winner = order[is_first][np.cumsum(is_first) - 1]
        tied = (primary[order] == primary[winner]) & (report[order] != report[winner])
        if tied.any() and self.source.duplicates == "refuse":
            one = winner[tied][0]
            other = order[tied][0]
            raise DataError(
                f"The link gives PERMNO {permnos[assets[one]]} two firms in "
                f"{month_text(months[one])}: gvkey {firms[firm[report[one]]]} and "
                f"{firms[firm[report[other]]]}. "
                f'To keep the first, set {self.key}duplicates to "first".'
            )
        kept = order[is_first]
        self.ledger.drop("no link to CRSP", len(firm) - len(np.unique(report[kept])))
        return _LinkedRows(report[kept], assets[kept], months[kept])
