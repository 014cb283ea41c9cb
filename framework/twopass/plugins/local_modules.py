"""Importing an author's modules so that two plug-ins can each have their own `helpers.py`."""

import hashlib
import importlib
import sys
import threading
import types
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from twopass.plugins.libraries import is_library

Modules = Mapping[str, types.ModuleType]

FOLDER_KEY = "__twopass_folder__"


class PluginFolder:
    """The modules beside a plug-in file. They are read as they are now, and kept to themselves."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.modules: dict[str, types.ModuleType] = {}

    def run(self, path: Path) -> types.ModuleType:
        """The file as a new module."""
        source = path.read_bytes()
        name = f"twopass_plugin_{hashlib.sha256(source).hexdigest()[:12]}"
        module = sys.modules[name] = types.ModuleType(name)
        vars(module).update({"__file__": str(path), FOLDER_KEY: self})
        with self.importing():
            exec(compile(source, str(path), "exec"), vars(module))
        return module

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Inside, an import finds the folder first. What it loads from there stays here."""
        importlib.invalidate_caches()
        sys.path.insert(0, str(self.folder))
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)  # type: ignore[arg-type]
        try:
            with visible(self.modules):
                known = set(sys.modules)
                try:
                    yield
                finally:
                    for name in set(sys.modules) - known:
                        if self._holds(name, getattr(sys.modules[name], "__spec__", None)):
                            module = self.modules[name] = sys.modules.pop(name)
                            vars(module)[FOLDER_KEY] = self
        finally:
            sys.meta_path.remove(self)  # type: ignore[arg-type]
            sys.path.remove(str(self.folder))

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not any(self.folder.glob(f"{name.partition('.')[0]}*")):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and self._holds(name, spec) and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _UncachedLoader(name, str(spec.origin))
        return spec

    def _holds(self, name: str, spec: ModuleSpec | None) -> bool:
        top, file = self.folder / name.partition(".")[0], file_of(spec)
        if file is None or is_library(name, file):
            return False
        return Path(file) == top.with_suffix(".py") or Path(file).is_relative_to(top)


class _UncachedLoader(SourceFileLoader):
    """Cached bytecode can miss an edit within the same second."""

    def get_code(self, fullname: str) -> types.CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


def file_of(spec: ModuleSpec | None) -> str | None:
    """A module's file; for a package without `__init__.py`, where that would be."""
    if spec is None or spec.has_location:
        return None if spec is None else spec.origin
    try:
        return next((f"{p}/__init__.py" for p in spec.submodule_search_locations or ()), None)
    except KeyError:  # its parent package has left sys.modules
        return None


class SourceFinder:
    """Imports modules from their source text, in a process that cannot see their files."""

    def __init__(self, sources: Mapping[str, tuple[str, bytes]]) -> None:
        self._sources = sources  # file and content, by module

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in self._sources:
            return None
        is_package = self._sources[name][0].endswith("__init__.py")
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        module.__file__, source = self._sources[module.__name__]
        exec(compile(source, str(module.__file__), "exec"), vars(module))

    @contextmanager
    def importing(self) -> Iterator[None]:
        known = set(sys.modules)
        sys.meta_path.insert(0, self)  # type: ignore[arg-type]
        try:
            yield
        finally:
            sys.meta_path.remove(self)  # type: ignore[arg-type]
            for name in self._sources.keys() - known:
                sys.modules.pop(name, None)


_changing = threading.Condition()
_users: Counter[str] = Counter()
_displaced: dict[str, types.ModuleType | None] = {}


@contextmanager
def visible(modules: Modules) -> Iterator[None]:
    """Inside, these names import these modules. A thread that needs others of the names waits."""
    modules = dict(modules)
    with _changing:
        _changing.wait_for(
            lambda: all(not _users[n] or sys.modules.get(n) is m for n, m in modules.items())
        )
        for name, module in modules.items():
            if not _users[name]:
                _displaced[name], sys.modules[name] = sys.modules.get(name), module
            _users[name] += 1
    try:
        yield
    finally:
        with _changing:
            for name in modules:
                _users[name] -= 1
                if _users[name]:
                    continue
                if (earlier := _displaced.pop(name)) is None:
                    sys.modules.pop(name, None)
                else:
                    sys.modules[name] = earlier
            _changing.notify_all()
