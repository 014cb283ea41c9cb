"""Which modules are libraries, and what stands for a library or for twopass in the key of a fit."""

import functools
import hashlib
import importlib.machinery
import inspect
import site
import sys
import sysconfig
from collections.abc import Collection
from pathlib import Path

from twopass.errors import TwopassError
from twopass.version import __version__

OUR_PACKAGES = ("twopass", "twopass_strategies")
# These only read finished forecasts. Any other folder counts, and so does a new or a renamed one.
FOLDERS_AFTER_THE_FIT = ("cli", "report", "results", "scoring", "summary")
_INSTALL_FOLDERS = {"site-packages", "dist-packages"}


@functools.cache
def framework_revision() -> str:
    """Return a digest of all the code of twopass that a stored fit can depend on."""
    return source_digest(Path(__file__).parents[1], without=FOLDERS_AFTER_THE_FIT)


@functools.cache
def package_revision() -> str:
    """Return a digest of all the code of twopass, which a worker must share with its client."""
    return source_digest(Path(__file__).parents[1])


def source_digest(package: Path, without: Collection[str] = ()) -> str:
    """Return a digest of the names and the contents of a package's source files.

    Args:
        package: The package's folder.
        without: The folders directly inside it that do not count.
    """
    names = sorted(path.relative_to(package).as_posix() for path in package.rglob("[!.]*.py"))
    if "__init__.py" not in names:
        raise TwopassError(
            f"The source files of {package} cannot be found, so twopass cannot tell whether a "
            "stored fit is still valid. Install it with its .py files, and not in a zip file."
        )
    total = hashlib.sha256(__version__.encode())
    for name in names:
        if name.partition("/")[0] not in without:
            source = (package / name).read_bytes().replace(b"\r\n", b"\n")
            total.update(f"{name} {len(source)}\n".encode() + source)
    return total.hexdigest()


@functools.cache
def is_library(name: str, file: str | None) -> bool:
    """Return whether the module is installed or compiled, and so is no author's own."""
    package = name.partition(".")[0]
    if package == "__main__":
        return False
    if package in OUR_PACKAGES:
        return True
    if file is None:
        return package in sys.stdlib_module_names or package.startswith("_cython_")
    root = _import_root(name, file)
    folder = Path(file).parent.resolve()
    return (
        _is_extension(file)
        or root.name in _INSTALL_FOLDERS
        or any(folder.is_relative_to(installed) for installed in _library_folders())
        or _metadata_folder(root, package) is not None
    )


@functools.cache
def library_stamp(name: str, file: str | None) -> str:
    """Return text that changes with the library that a module belongs to.

    That is its version. One that was installed from a folder or from git counts by its files too.
    """
    package = name.partition(".")[0]
    if package in OUR_PACKAGES and package != "twopass":
        return source_digest(_import_root(name, file or "") / package)
    if package == "twopass" or package in sys.stdlib_module_names or file is None:
        return ""
    metadata = _metadata_folder(_import_root(name, file), package)
    if metadata is None:
        version = getattr(sys.modules.get(package), "__version__", "")
        return f"{version} {_file_digest(Path(file))}"
    if (metadata / "direct_url.json").exists():
        return _file_digest(metadata / "RECORD")
    return metadata.name


def library_that_holds(value: object, qualified_name: str) -> str | None:
    """Return the name and the stamp of the library that has this very object under this name.

    An object that a library made on request, such as a closure, has no such library.
    """
    own_module = getattr(value, "__module__", None)
    # SciPy's ufuncs name no module. Python modules may have imported them from anywhere.
    candidates = [own_module] if isinstance(own_module, str) else _compiled_modules()
    for name in candidates:
        module = sys.modules.get(name)
        found: object = module
        for part in qualified_name.split("."):
            found = inspect.getattr_static(found, part, None)
        if isinstance(found, staticmethod | classmethod):
            found = found.__func__
        if found is not value:
            continue
        package = name.partition(".")[0]
        file = getattr(module, "__file__", None)
        if is_library(name, file):
            return f"{own_module or package} {library_stamp(name, file)}"
    return None


def _compiled_modules() -> list[str]:
    return sorted(
        name
        for name, module in list(sys.modules.items())
        if _is_extension(str(inspect.getattr_static(module, "__file__", "")))
    )


def _is_extension(file: str) -> bool:
    return file.endswith(tuple(importlib.machinery.EXTENSION_SUFFIXES))


def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""


def _import_root(name: str, file: str) -> Path:
    """Return the entry of `sys.path` that the module was found under."""
    depth = name.count(".")
    if Path(file).name.startswith("__init__."):
        depth += 1
    parents = Path(file).absolute().parents
    return parents[min(depth, len(parents) - 1)]


@functools.cache
def _library_folders() -> tuple[Path, ...]:
    folders = [sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(Path(folder).resolve() for folder in folders)


@functools.cache
def _metadata_folder(root: Path, package: str) -> Path | None:
    """Return the `.dist-info` folder of the installation that put the package under `root`."""
    # Likely names come first, since some records are long.
    likely = sorted(root.glob(f"{package}-*.dist-info/RECORD"))
    for record in [*likely, *sorted(root.glob("*.dist-info/RECORD"))]:
        listing = b"\n" + record.read_bytes()
        if f"\n{package}/".encode() in listing or f"\n{package}.".encode() in listing:
            return record.parent
    return None
