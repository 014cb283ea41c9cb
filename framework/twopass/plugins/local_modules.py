"""Importing an author's modules so that two plug-ins can each have their own `helpers.py`."""

import hashlib
import importlib
import sys
import threading
import types
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from twopass.plugins.libraries import is_library

Modules = Mapping[str, types.ModuleType]

FOLDER_KEY = "__twopass_folder__"  # the global variable in which a module has its `PluginFolder`


@dataclass(frozen=True)
class SourceFile:
    """A module's file as it was read: where it lay, and what it held."""

    path: str
    content: bytes


class PluginFolder:
    """The modules beside a plug-in file. They are read as they are now, and kept to themselves."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.modules: dict[str, types.ModuleType] = {}

    def run(self, path: Path) -> types.ModuleType:
        """Run the file as a new module, and return that module."""
        source = path.read_bytes()
        name = f"twopass_plugin_{hashlib.sha256(source).hexdigest()[:12]}"
        module = types.ModuleType(name)
        sys.modules[name] = module
        vars(module).update({"__file__": str(path), FOLDER_KEY: self})
        with self.importing():
            exec(compile(source, str(path), "exec"), vars(module))
        return module

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Make imports look in the folder first, and keep what they load from it private."""
        importlib.invalidate_caches()
        sys.path.insert(0, str(self.folder))
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)  # type: ignore[arg-type]
        try:
            with visible(self.modules):
                known = set(sys.modules)
                try:
                    yield
                finally:
                    self._take_own_modules(set(sys.modules) - known)
        finally:
            sys.meta_path.remove(self)  # type: ignore[arg-type]
            sys.path.remove(str(self.folder))

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        """Find a module for Python's import system, which calls this."""
        if not any(self.folder.glob(f"{name.partition('.')[0]}*")):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and self._holds(name, spec) and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _UncachedLoader(name, str(spec.origin))
        return spec

    def _take_own_modules(self, names: set[str]) -> None:
        """Move those of the modules that come from the folder out of `sys.modules`."""
        for name in names:
            if self._holds(name, getattr(sys.modules[name], "__spec__", None)):
                self.modules[name] = sys.modules.pop(name)
                vars(self.modules[name])[FOLDER_KEY] = self

    def _holds(self, name: str, spec: ModuleSpec | None) -> bool:
        """Return whether the module is an author's own, and lies in the folder."""
        file = file_of(spec)
        if file is None or is_library(name, file):
            return False
        package = self.folder / name.partition(".")[0]
        return Path(file) == package.with_suffix(".py") or Path(file).is_relative_to(package)


class _UncachedLoader(SourceFileLoader):
    """A loader that ignores cached bytecode, which can miss an edit within the same second."""

    def get_code(self, fullname: str) -> types.CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


def file_of(spec: ModuleSpec | None) -> str | None:
    """Return a module's file. For a package without `__init__.py`, return where that would be."""
    if spec is None:
        return None
    if spec.has_location:
        return spec.origin
    try:
        folders = list(spec.submodule_search_locations or ())
    except KeyError:  # its parent package has left sys.modules
        return None
    return f"{folders[0]}/__init__.py" if folders else None


class SourceFinder:
    """An importer of modules from their source text, for a process that cannot see their files."""

    def __init__(self, sources: Mapping[str, SourceFile]) -> None:
        self._sources = sources

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in self._sources:
            return None
        is_package = self._sources[name].path.endswith("__init__.py")
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        source = self._sources[module.__name__]
        module.__file__ = source.path
        exec(compile(source.content, source.path, "exec"), vars(module))

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Make imports find these modules, and forget them afterwards."""
        known = set(sys.modules)
        sys.meta_path.insert(0, self)  # type: ignore[arg-type]
        try:
            yield
        finally:
            sys.meta_path.remove(self)  # type: ignore[arg-type]
            for name in self._sources.keys() - known:
                sys.modules.pop(name, None)


_changing_modules = threading.Condition()
_user_counts: Counter[str] = Counter()  # how many `visible` blocks are open, by module
_displaced: dict[str, types.ModuleType | None] = {}  # what `sys.modules` held before them


@contextmanager
def visible(modules: Modules) -> Iterator[None]:
    """Make these names import these modules, for the length of the block.

    A thread that needs other modules under the same names waits.
    """
    modules = dict(modules)
    with _changing_modules:
        _changing_modules.wait_for(lambda: _are_free(modules))
        for name, module in modules.items():
            if _user_counts[name] == 0:
                _displaced[name] = sys.modules.get(name)
                sys.modules[name] = module
            _user_counts[name] += 1
    try:
        yield
    finally:
        with _changing_modules:
            for name in modules:
                _user_counts[name] -= 1
                if _user_counts[name] == 0:
                    _restore(name)
            _changing_modules.notify_all()


def _are_free(modules: Modules) -> bool:
    """Return whether no open block uses one of the names for another module."""
    return all(
        _user_counts[name] == 0 or sys.modules.get(name) is module
        for name, module in modules.items()
    )


def _restore(name: str) -> None:
    earlier = _displaced.pop(name)
    if earlier is None:
        sys.modules.pop(name, None)
    else:
        sys.modules[name] = earlier
