"""The import of the files that a recipe names into a stored panel."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from twopass.panel.store import check_writable, open_panel, save_panel
from twopass.redaction import redacted, redacted_toml
from twopass.settings import decode_text, read_toml
from twopass.sources.build.assemble import assemble
from twopass.sources.files.downloads import Download, is_url, keep, refreshing
from twopass.sources.readers.base import Reader
from twopass.sources.readers.kinds import READERS
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.keys import Recipe
from twopass.storage import Location, PathLike


def import_panel(
    recipe: PathLike,
    out: PathLike,
    *,
    data_dir: PathLike | None = None,
    overwrite: bool = False,
    refresh: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Read the files that a recipe names, write their panel to a store, and open it.

    Args:
        recipe: A TOML file. `recipe_template` gives one to start from.
        out: The store, as a folder or an fsspec URL.
        data_dir: The folder of the recipe's files, in place of its own `data_dir`.
        overwrite: Replace a store that is there. It stays as it was if the import fails.
        refresh: Download the recipe's URLs again. The new copies take the place of those in the
            cache only if the import succeeds.
        progress: Show progress on standard error.

    Returns:
        The lazy panel. `format_audit` tells what was read and dropped.

    Examples:
        >>> panel = import_panel("recipe.toml", "panel.zarr")  # doctest: +SKIP
    """
    check_writable(Location.of(out), overwrite=overwrite)
    with _importing(recipe, data_dir, refresh, progress) as panel:
        chunk_size = panel["returns"].chunksizes["asset"][0]
        save_panel(panel, out, chunk_size=chunk_size, overwrite=overwrite, progress=progress)
    return open_panel(out)


def build_panel(
    recipe: PathLike,
    *,
    data_dir: PathLike | None = None,
    refresh: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Return the recipe's panel without storing it. The arguments are as in `import_panel`."""
    with _importing(recipe, data_dir, refresh, progress) as panel:
        return panel


@contextmanager
def _importing(
    recipe: PathLike, data_dir: PathLike | None, refresh: bool, progress: bool
) -> Iterator[xr.Dataset]:
    """Yield the recipe's panel. Refreshed files enter the cache if the block ends without error."""
    path = Path(recipe).expanduser()
    settings = Recipe._from_table(read_toml(path), str(path))
    text = decode_text(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    if data_dir is None:
        folder = path.parent / Path(settings.data_dir.replace("\\", "/")).expanduser()
    else:
        folder = Path(data_dir).expanduser()
    folder = folder.resolve()
    places = [place for source in settings.sources.values() for place in source.paths()]
    with refreshing(filter(is_url, places) if refresh else ()) as copies:
        readers = {
            name: READERS[source.kind](name, source, folder)
            for name, source in settings.sources.items()
        }
        panel = assemble(Definitions(settings, readers), progress=progress)
        used = [readers[name] for name in panel.attrs["audit"]["sources"]]
        provenance = {"recipe": redacted_toml(text)} | _provenance(used)
        for key in panel.attrs.keys() & {"title", "caveat"}:
            panel.attrs[key] = redacted(panel.attrs[key])
        yield panel.assign_attrs(provenance=provenance)
        for url, copy in copies.items():
            if any(_has_read(reader, copy) for reader in used):
                keep(url, copy)


def _has_read(reader: Reader, copy: Download) -> bool:
    """Tell whether a source took rows from a download, which has so passed the import's checks."""
    files = reader.details.get("files", {})
    passed_over = [*files.get("unreadable", ()), *files.get("empty", ())]
    return any(
        file.path == copy.path and str(file) not in passed_over
        for file in (*reader.files, *reader.side_files)
    )


def _provenance(readers: Sequence[Reader]) -> dict[str, Any]:
    """Return the digests of the files that were read, and whom to credit for them."""
    files = {
        (digest["name"], digest["sha256"]): digest
        for reader in readers
        for digest in reader.digests()
    }
    credits = dict.fromkeys(reader.source.credit or reader.credit for reader in readers)
    return {"files": list(files.values()), "credits": [redacted(text) for text in credits if text]}
