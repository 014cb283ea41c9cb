"""Packing a strategy or a score as bytes, for a process that cannot see its author's files.

The author's functions and classes travel as they are in memory, with the current values of their
globals, into fresh modules. So no script or module runs a second time, and an edit that was not
loaded here is not run there. Libraries travel by name.
"""

import functools
import io
import linecache
import marshal
import pickle
import sys
import threading
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from twopass.plugins.cloudpickle_internals import replace_globals, without_class_tracking
from twopass.plugins.identity import Identity
from twopass.plugins.local_modules import Modules, SourceFile
from twopass.plugins.namespace import Namespace
from twopass.plugins.object_state import CACHED_FUNCTION, function_behind

_MOST_SOURCE_FILES = 500
_registering = threading.Lock()  # cloudpickle's list of modules to copy is global


@dataclass(frozen=True)
class Unpacked:
    """A strategy or a score, with the modules that its imports must find.

    Attributes:
        strategy: The strategy or the score itself.
        modules: The author's modules that it imports, by name.
        sources: The files of the modules that it may import by a name that it builds.
    """

    strategy: Any
    modules: Modules = field(default_factory=dict)
    sources: Mapping[str, SourceFile] = field(default_factory=dict)


@dataclass(frozen=True)
class _ModuleContent:
    """The variables that are put into a fresh module, once everything has been unpickled."""

    module: Any  # an `_EmptyModule` before the journey, and a real module after it
    values: dict[str, Any]
    statements: list[str]  # they make the variables that cannot be copied


def pack(strategy: Any, identity: Identity) -> bytes:
    """Return the strategy as bytes, with all the author's code that its identity has found."""
    modules = [_EmptyModule(namespace) for namespace in identity.namespaces.values()]
    with _pickling_by_value(identity):
        contents = [_content_of(module, modules) for module in modules]
        unpacked = Unpacked(strategy, identity.modules, sources_to_import(identity))
        return _dumps((unpacked, contents), modules)


def pack_by_name(strategy: Any) -> bytes:
    """Return the strategy as bytes, for a process that has its package installed."""
    return pickle.dumps((Unpacked(strategy), []))


def unpack(payload: bytes) -> Unpacked:
    """Return what was packed, in fresh modules."""
    unpacked, contents = pickle.loads(payload)
    for content in contents:
        vars(content.module).update(content.values)
    for content in contents:
        for statement in content.statements:
            exec(statement, vars(content.module))
    return unpacked


def sources_to_import(identity: Identity) -> dict[str, SourceFile]:
    """Return the files that the code could import by a name that it builds, by module."""
    sources = {}
    for folder, package in identity.folders.items():
        files = [*folder.glob("*.py"), *folder.glob("*/*.py")]
        for file in files[:_MOST_SOURCE_FILES]:
            parts = file.relative_to(folder).with_suffix("").parts
            name = ".".join([package, *parts]).removeprefix(".").removesuffix(".__init__")
            sources[name] = SourceFile(str(file), file.read_bytes())
            if parent := name.rpartition(".")[0]:
                sources.setdefault(parent, SourceFile(str(file.parent / "__init__.py"), b""))
    return sources


@contextmanager
def _pickling_by_value(identity: Identity) -> Iterator[None]:
    """Make cloudpickle copy what the author's modules define, where it would only name it."""
    with _registering:
        names = {namespace.name for namespace in identity.namespaces.values()} & set(sys.modules)
        names -= {*cloudpickle.list_registry_pickle_by_value(), "__main__"}
        modules = [sys.modules[name] for name in names]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _content_of(module: "_EmptyModule", all_modules: list["_EmptyModule"]) -> _ModuleContent:
    """Return the variables that are used, and those that may be used and can be copied."""
    namespace = module.namespace
    values = {name: namespace.values[name] for name in namespace.used}
    for name in namespace.maybe_used - namespace.used:
        try:
            _dumps(namespace.values[name], all_modules)
        except Exception:
            continue
        values[name] = namespace.values[name]
    return _ModuleContent(module, values, list(namespace.rebuilt_by.values()))


def _dumps(value: object, modules: list["_EmptyModule"]) -> bytes:
    file = io.BytesIO()
    _Pickler(file, modules).dump(value)
    return file.getvalue()


class _EmptyModule:
    """A stand-in for an author's module, which unpickles as a new module without variables."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace

    def __reduce__(self) -> tuple[Any, ...]:
        values = self.namespace.values
        attributes: dict[str, Any] = {
            key: values[key] for key in ("__file__", "__package__") if key in values
        }
        if "__path__" in values:
            attributes["__path__"] = []
        return _new_module, (self.namespace.name, attributes, self.namespace.source)


class _GlobalsOf(dict):
    """A stand-in for a function's globals, so that a new module's functions all share its own."""

    def __init__(self, module: _EmptyModule) -> None:
        self.module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self.module,)


class _Pickler(cloudpickle.Pickler):
    """A pickler that puts the author's code into new modules, and also copies caches and locks."""

    def __init__(self, file: io.BytesIO, modules: list[_EmptyModule]) -> None:
        super().__init__(file)
        self._modules = {id(module.namespace.values): module for module in modules}
        self._rebuilt_ids = {
            id(module.namespace.values[name])
            for module in modules
            for name in module.namespace.rebuilt_by
        }
        replace_globals(self, {key: _GlobalsOf(module) for key, module in self._modules.items()})

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._rebuilt_ids:
            return _unchanged, (None,)
        if isinstance(value, types.ModuleType) and id(vars(value)) in self._modules:
            return _unchanged, (self._modules[id(vars(value))],)
        if isinstance(value, types.CodeType):  # cloudpickle drops the file, which tracebacks need
            return marshal.loads, (marshal.dumps(value),)
        if type(value) in _THREAD_OBJECTS:
            return _THREAD_OBJECTS[type(value)], ()
        if type(value) is CACHED_FUNCTION and self._wraps_own_function(value):
            return _cached, (function_behind(value), value.cache_parameters())
        if _is_single_dispatch(value) and self._wraps_own_function(value):
            registry = dict(value.registry)
            default = registry.pop(object)
            # The registry is set afterwards, since its functions may call the dispatcher.
            return functools.singledispatch, (default,), registry, None, None, _register
        recipe = super().reducer_override(value)
        return without_class_tracking(recipe) if isinstance(value, type) else recipe

    def _wraps_own_function(self, wrapper: Any) -> bool:
        return id(getattr(wrapper.__wrapped__, "__globals__", None)) in self._modules


def _is_single_dispatch(value: Any) -> bool:
    if not isinstance(value, types.FunctionType):
        return False
    return value.__code__.co_qualname.startswith("singledispatch.")


def _new_module(name: str, attributes: dict[str, Any], source: bytes | None) -> types.ModuleType:
    module = types.ModuleType(name)
    vars(module).update(attributes)
    file = attributes.get("__file__")
    if source and file and not Path(file).exists():  # for tracebacks and inspect.getsource
        lines = source.decode(errors="replace").splitlines(keepends=True)
        linecache.cache[file] = (len(source), None, lines, file)
    return module


def _unchanged(value: object) -> object:
    return value


def _register(function: Any, registry: dict[type, Any]) -> None:
    for kind, implementation in registry.items():
        function.register(kind, implementation)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


# These belong to one process, so a worker makes its own.
_THREAD_OBJECTS: dict[type, Callable[[], object]] = {
    type(make()): make for make in (threading.Lock, threading.RLock, threading.local)
}
