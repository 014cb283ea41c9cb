"""A table of present holdings, read by the same rules as the sources of a panel."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from twopass.errors import DataError
from twopass.sources.files.dialect import Dialect
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import Field, Label, Ledger, Number, concatenate
from twopass.sources.files.formats import FrameTable, open_table
from twopass.sources.files.table import SourceTable
from twopass.sources.files.unpack import File
from twopass.sources.readers.identifiers import match_identifiers
from twopass.sources.wording import first_few
from twopass.storage import PathLike

_HIGHEST_LEVERAGE = 30
_LARGEST_WEIGHT = 2


def read_holdings(source: PathLike | pd.DataFrame, assets: Sequence[str]) -> np.ndarray:
    """Return the weight of each of the panel's assets, from the columns `asset` and `weight`."""
    table: SourceTable
    if isinstance(source, pd.DataFrame):
        table = FrameTable("holdings", source)
    else:
        table = open_table(File(Path(source).expanduser(), ""), ["asset", "weight"])
    codes: dict[str, int] = {}
    fields: dict[str, Field] = {"asset": Label("asset", codes), "weight": Number("weight")}
    batches = FieldReader(table, Dialect(), "", Ledger()).batches(fields)
    held = np.zeros(len(assets))
    if not (rows := concatenate(batches, table.origin, allow_none=True)):
        return held
    labels = np.array(list(codes), dtype=object)[rows["asset"]]
    positions = match_identifiers(list(codes), assets)[0][rows["asset"]]
    weights = rows["weight"]
    faults = {
        "has no weight for": ~np.isfinite(weights),
        "holds assets that the panel lacks, whose risk is unknown:": (positions < 0)
        & (weights != 0),
        "has more than one row for": pd.Series(positions).duplicated().to_numpy()
        & (positions >= 0),
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise DataError(
                f"{table.origin} {fault} {first_few(list(map(repr, labels[is_faulty])))}."
            )
    if (total := np.abs(weights).sum()) > _HIGHEST_LEVERAGE or np.abs(
        weights
    ).max() > _LARGEST_WEIGHT:
        raise DataError(
            f"The weights in {table.origin} add up to {total:,.4g} in size, and look like percent "
            "or amounts of money. Give each as a share of the capital: 0.01 is 1%."
        )
    held[positions[positions >= 0]] = weights[positions >= 0]
    return held
