"""The first step of an import: each source's rows, in their months and under common labels."""

from collections.abc import Mapping

import pyarrow as pa

from twopass.errors import DataError
from twopass.progress import progress_bar
from twopass.sources.audit import checks, plausibility
from twopass.sources.readers.identifiers import match_identifiers
from twopass.sources.readers.rows import Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import columns_of
from twopass.sources.wording import first_few


def read_sources(definitions: Definitions, progress: bool) -> dict[str, Rows]:
    """Read and check the rows of each source that a formula uses."""
    columns = columns_of(*definitions.formulas)
    returns = [definitions.returns, *definitions.factors.values()]
    rows = {}
    for name, reader in definitions.readers.items():
        # This refuses a lag for a column that is not there, even if the source is unused.
        reader.by_column(reader.source.lags, "lags")
        if not (wanted := [column for column in columns if column.source == name]):
            continue
        outcomes = {column.name for column in definitions.outcomes if column.source == name}
        reader.gives_returns = any(
            definitions.main_column(formula).source == name for formula in returns
        )
        reader.may_be_text = definitions.only_matched
        with progress_bar(f"Reading {name}", 1, show=progress) as advance:
            reader.advance = advance
            rows[name] = reader.read(wanted, outcomes)
        checks.check_monthly(definitions, name)
        checks.check_periods(definitions, name, rows[name])
        if reader.source.shift:
            rows[name].months = rows[name].months + reader.source.shift
        reader.ledger.notes += plausibility.codes_among_predictors(definitions, name, rows[name])
    # Arrow would keep what it has freed for itself, and nothing after this uses it.
    pa.default_memory_pool().release_unused()
    return rows


def align_assets(definitions: Definitions, rows: Mapping[str, Rows]) -> list[str]:
    """Number the assets of every source alike, in place, and return the panel's labels.

    The panel's assets are those of the source of the returns. Any other asset gets the number -1.
    """
    returns_reader = definitions.readers[definitions.returns_column.source]
    labels = rows[returns_reader.name].labels
    if not returns_reader.keeps_asset_order:
        if all(label.isdecimal() for label in labels):
            labels = sorted(labels, key=lambda label: (len(label), label))
        else:
            labels = sorted(labels)
    for name, own in rows.items():
        reader = definitions.readers[name]
        if not reader.per_asset:
            continue
        numbers, notes = match_identifiers(own.labels, labels)
        if (numbers < 0).all():
            raise DataError(
                f"{reader.origin} and {returns_reader.origin} have no identifier in common: one "
                f"has {own.labels[0]!r}, the other {labels[0]!r}. Identifiers are compared as "
                "text, or as whole numbers without leading zeros. For a table, check "
                f"{reader.key}asset." + "".join(f" {note}" for note in notes)
            )
        reader.ledger.notes += notes
        unmatched = [label for label, number in zip(own.labels, numbers, strict=True) if number < 0]
        if unmatched and own.until is not None:
            reader.ledger.notes.append(
                f"Check the assets that {returns_reader.origin} lacks: {len(unmatched):,} of "
                f"{len(numbers):,} ({first_few(unmatched)}). If they are those that failed, the "
                "panel's returns are too high."
            )
        reader.note_encoding(own.labels)
        own.assets = numbers[own.assets]
        own.labels = labels
    return labels
