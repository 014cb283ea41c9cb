"""SAS's transport format (XPORT), read by pandas with its faults mended.

pandas passes over a file that is cut short, takes blank text in the last rows for padding, reads
zero as 5e-79, and leaves dates as counts of days. Mending that needs attributes of its
`XportReader` that it does not document. Only this module uses them, and it checks for them first.
"""

import math
import os
from typing import IO, Self

import pandas as pd

from twopass.errors import DataError

# The file is a series of records of this many bytes, which SAS calls cards.
_CARD_BYTES = 80
_DATE_FORMATS = ("DATE", "YYMM", "MMDDYY", "DDMMYY", "MONYY", "E8601DA")
_SMALLEST_NUMBER = 1e-78
_READER_ATTRIBUTES = {"nobs", "record_start", "record_length", "fields"}
_FIELD_KEYS = {"ntype", "nform"}


class TransportFile:
    """An iterator over the frames of a transport file, to be used as a context manager."""

    def __init__(self, stream: IO[bytes], origin: str, rows_at_once: int, encoding: str) -> None:
        self._origin = origin
        self._reader = pd.read_sas(
            stream, format="xport", chunksize=rows_at_once, encoding=encoding
        )
        if not self._is_known_reader():
            raise self._unknown_pandas()
        self._rows_left = self._count_rows(stream)
        self._reader.nobs = self._rows_left

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._reader.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> pd.DataFrame:
        frame = next(self._reader, None)
        if frame is None:
            if self._rows_left:
                raise self._unknown_pandas()  # It did not heed our count of the rows.
            raise StopIteration
        self._rows_left -= len(frame)
        return self._mend(frame)

    def _is_known_reader(self) -> bool:
        if not all(hasattr(self._reader, name) for name in _READER_ATTRIBUTES):
            return False
        return all(
            isinstance(field, dict) and field.keys() >= _FIELD_KEYS for field in self._reader.fields
        )

    def _unknown_pandas(self) -> DataError:
        return DataError(
            f"{self._origin} is a SAS transport file, which twopass cannot read safely with pandas "
            f"{pd.__version__}. Save it as .sas7bdat or CSV, or install an earlier pandas."
        )

    def _count_rows(self, stream: IO[bytes]) -> int:
        """Count the rows from the size of the file, and refuse one that is cut short."""
        start = self._reader.record_start
        row_bytes = self._reader.record_length
        size = stream.seek(0, os.SEEK_END) - start
        # Blanks fill up the last card, so no row can end before that card.
        stream.seek(start + max(size - _CARD_BYTES, 0))
        last_card = stream.read()
        used = size - len(last_card) + max(len(last_card.rstrip(b" ")), 1)
        rows = math.ceil(used / row_bytes) if size else 0
        if size % _CARD_BYTES or rows * row_bytes > size:
            raise DataError(
                f"{self._origin} ends in the middle of a row: it is cut short. Copy it again."
            )
        stream.seek(start)
        return rows

    def _mend(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Restore the zeros, and turn the columns that SAS shows as dates into dates."""
        for name, field in zip(frame.columns, self._reader.fields, strict=True):
            if field["ntype"] == "numeric":
                frame[name] = frame[name].mask(frame[name].abs() < _SMALLEST_NUMBER, 0.0)
                shown = field["nform"].decode().upper()
                if shown.startswith(_DATE_FORMATS):
                    unit = "s" if shown.startswith("DATETIME") else "D"
                    frame[name] = pd.to_datetime(frame[name], unit=unit, origin="1960-01-01")
        return frame
