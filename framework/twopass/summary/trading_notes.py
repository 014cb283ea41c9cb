"""The rows of `trading_notes`, as sentences for a run's warnings and notes."""

from collections.abc import Collection, Iterator

from twopass.run_folder.manifest import Manifest
from twopass.run_folder.section import Tables
from twopass.text import listed


def trading_notes(
    tables: Tables, manifest: Manifest, kind: str, only: Collection[str] | None = None
) -> Iterator[str]:
    """The notes of one kind, each once, with the strategies and the rules that it holds for."""
    rows = tables["trading_notes"]
    rows = rows[(rows["kind"] == kind) & (only is None or rows["strategy"].isin(only))]
    n_sections = len(manifest.models) * len(manifest.splits)
    for note, alike in rows.groupby("note", sort=False):
        places = dict.fromkeys(map(manifest.title_of, alike["model"], alike["split"]))
        where = f", on {listed(list(places))}" if len(places) < n_sections else ""
        strategies, rules = (listed(list(alike[key].unique())) for key in ("strategy", "trading"))
        each = "each of " if alike["strategy"].nunique() > 1 else ""
        yield f"Trading {each}{strategies} under {rules}{where}: {note}"
