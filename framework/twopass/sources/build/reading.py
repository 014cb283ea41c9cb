"""The first step of an import: each source's rows, in their months and under common labels."""

from collections.abc import Mapping

from twopass.errors import DataError
from twopass.progress import progress_bar
from twopass.sources.audit import checks, plausibility
from twopass.sources.readers.identifiers import match_identifiers
from twopass.sources.readers.rows import Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import columns_of


def read_sources(defined: Definitions, progress: bool) -> dict[str, Rows]:
    """The rows of each source that a formula uses."""
    columns = columns_of(*defined.formulas)
    returns = [defined.returns, *defined.factors.values()]
    rows = {}
    for name, reader in defined.readers.items():
        reader.by_column(reader.source.lags, "lags")
        if not (wanted := [column for column in columns if column.source == name]):
            continue
        outcomes = {column.name for column in defined.outcomes if column.source == name}
        reader.gives_returns = any(checks.main_column(defined, f).source == name for f in returns)
        with progress_bar(f"Reading {name}", 1, show=progress) as reader.advance:
            rows[name] = reader.read(wanted, outcomes)
        checks.check_monthly(defined, name)
        checks.check_periods(defined, name, rows[name])
        if reader.source.shift:
            rows[name].months = rows[name].months + reader.source.shift
        reader.ledger.notes += plausibility.codes_among_predictors(defined, name, rows[name])
    return rows


def align_assets(defined: Definitions, rows: Mapping[str, Rows]) -> list[str]:
    """The panel's labels. Each source's assets get their numbers, or -1 if they lack returns."""
    origin = defined.readers[defined.returns_column.source]
    labels = rows[origin.name].labels
    if not origin.keeps_asset_order:
        numeric = all(label.isdecimal() for label in labels)
        labels = sorted(labels, key=lambda label: (len(label) * numeric, label))
    for name, own in rows.items():
        reader = defined.readers[name]
        if not reader.per_asset:
            continue
        numbers, notes = match_identifiers(own.labels, labels)
        if (numbers < 0).all():
            raise DataError(
                f"{reader.origin} and {origin.origin} have no identifier in common: one has "
                f"{own.labels[0]!r}, the other {labels[0]!r}. Identifiers are compared as text, "
                f"or as whole numbers without leading zeros. For a table, check {reader.key}asset."
                + "".join(f" {note}" for note in notes)
            )
        reader.ledger.notes += notes
        reader.note_encoding(own.labels)
        own.assets, own.labels = numbers[own.assets], labels
    return labels
