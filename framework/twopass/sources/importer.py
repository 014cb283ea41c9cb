"""The import of the files that a recipe names into a stored panel."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from twopass.panel.store import check_writable, open_panel, save_panel
from twopass.settings import decode_text, read_toml
from twopass.sources.build.assemble import assemble
from twopass.sources.files.downloads import fetch, is_url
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
        refresh: Download the recipe's URLs again, in place of their copies in the cache.
        progress: Show progress on standard error.

    Returns:
        The lazy panel. `format_audit` tells what was read and dropped.

    Examples:
        >>> panel = import_panel("recipe.toml", "panel.zarr")  # doctest: +SKIP
    """
    check_writable(Location.of(out), overwrite=overwrite)
    panel = build_panel(recipe, data_dir=data_dir, refresh=refresh, progress=progress)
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
    path = Path(recipe).expanduser()
    settings = Recipe._from_table(read_toml(path), str(path))
    text = decode_text(path.read_bytes()).replace("\r\n", "\n")
    if data_dir is None:
        folder = path.parent / Path(settings.data_dir.replace("\\", "/")).expanduser()
    else:
        folder = Path(data_dir).expanduser()
    folder = folder.resolve()
    if refresh:
        places = (place for source in settings.sources.values() for place in source.paths())
        for url in dict.fromkeys(filter(is_url, places)):
            fetch(url, refresh=True)
    readers = {
        name: READERS[source.kind](name, source, folder)
        for name, source in settings.sources.items()
    }
    panel = assemble(Definitions(settings, readers), progress=progress)
    used = [readers[name] for name in panel.attrs["audit"]["sources"]]
    return panel.assign_attrs(provenance={"recipe": text} | _provenance(used))


def _provenance(readers: Sequence[Reader]) -> dict[str, Any]:
    """Return the digests of the files that were read, and whom to credit for them."""
    files = {
        (digest["name"], digest["sha256"]): digest
        for reader in readers
        for digest in reader.digests()
    }
    credits = dict.fromkeys(reader.source.credit or reader.credit for reader in readers)
    return {"files": list(files.values()), "credits": list(filter(None, credits))}
