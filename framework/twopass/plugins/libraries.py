"""Which modules are libraries, and what stands for a library in the key of a fit."""

import functools
import hashlib
import importlib.machinery
import site
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path

from twopass.version import __version__

OURS = ("twopass", "twopass_strategies")
_INSTALL_FOLDERS = {"site-packages", "dist-packages"}


@functools.cache
def framework_revision() -> str:
    """A digest of all the code of twopass that a stored fit depends on."""
    package = Path(__file__).parents[1]
    return _hash_sources([package])


@functools.cache
def is_library(name: str, file: str | None) -> bool:
    """Whether the module is installed or compiled, wherever it lies, and so no author's own."""
    top = name.partition(".")[0]
    if top == "__main__":
        return False
    if top in OURS:
        return True
    if file is None:
        return top in sys.stdlib_module_names or top.startswith("_cython_")
    root = _import_root(name, file)
    return (
        file.endswith(tuple(importlib.machinery.EXTENSION_SUFFIXES))
        or root.name in _INSTALL_FOLDERS
        or any(map(root.resolve().is_relative_to, _library_folders()))
        or top in _installed_in(root)
    )


@functools.cache
def library_stamp(name: str, file: str | None) -> str:
    """Its version. One that was installed from a folder or from git counts by its files too."""
    top = name.partition(".")[0]
    if top == "twopass_strategies":
        return _hash_sources(map(Path, sys.modules[top].__path__))
    if top in OURS or top in sys.stdlib_module_names or file is None:
        return ""
    if (metadata := _installed_in(_import_root(name, file)).get(top)) is None:
        return f"{getattr(sys.modules.get(top), '__version__', '')} {_size(file)}"
    if (metadata / "direct_url.json").exists():
        return hashlib.sha256((metadata / "RECORD").read_bytes()).hexdigest()
    return metadata.name


def _hash_sources(folders: Iterable[Path]) -> str:
    total = hashlib.sha256(__version__.encode())
    for folder in folders:
        for path in sorted(folder.rglob("*.py"), key=Path.as_posix):
            total.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return total.hexdigest()


def _size(file: str) -> int:
    return Path(file).stat().st_size if Path(file).is_file() else 0


def _import_root(name: str, file: str) -> Path:
    """The entry of `sys.path` that the module was found under."""
    parents = Path(file).absolute().parents
    return parents[min(name.count(".") + Path(file).name.startswith("__init__."), len(parents) - 1)]


@functools.cache
def _library_folders() -> tuple[Path, ...]:
    folders = [sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(Path(folder).resolve() for folder in folders)


class _Installed:
    """The packages that an installer put in one folder, by the name that they are imported as."""

    def __init__(self, root: Path) -> None:
        self._records = sorted(root.glob("*.dist-info/RECORD"))

    def __contains__(self, top: str) -> bool:
        return self.get(top) is not None

    @functools.cache  # noqa: B019  (the instances are cached for good as well)
    def get(self, top: str) -> Path | None:
        """Its metadata folder. Likely names come first, since some records are long."""
        starts = [f"\n{top}{end}".encode() for end in ("/", ".")]
        for record in sorted(self._records, key=lambda r: not r.parent.name.startswith(f"{top}-")):
            listing = b"\n" + record.read_bytes()
            if any(start in listing for start in starts):
                return record.parent
        return None


_installed_in = functools.cache(_Installed)
