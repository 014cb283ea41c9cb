"""A strategy as bytes, for a process that cannot see its author's files.

The author's functions and classes travel as they are in memory, with the current values of their
globals, into fresh modules. So no script or module runs a second time, and an edit that was not
loaded here is not run there. Libraries travel by name.
"""

import functools
import io
import linecache
import pickle
import sys
import threading
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import cloudpickle

from twopass.plugins.identity import LOCKS, Identity, Namespace
from twopass.plugins.local_modules import Modules

_MOST_SOURCES = 500
_registering = threading.Lock()  # cloudpickle's list of modules to copy is global


@dataclass(frozen=True)
class Unpacked:
    """A strategy, with the modules that its imports must find."""

    strategy: Any
    modules: Modules
    sources: Mapping[str, tuple[str, bytes]]  # of modules that it may import by a computed name


def pack(strategy: Any, identity: Identity) -> bytes:
    modules = [_EmptyModule(namespace) for namespace in identity.namespaces.values()]
    with _by_value(identity):
        values = [(m, _values_to_send(m.namespace, modules), m.namespace.remade) for m in modules]
        whole = Unpacked(strategy, identity.modules, sources_to_import(identity))
        return _dumps((whole, values), modules)


def unpack(payload: bytes) -> Unpacked:
    whole, namespaces = pickle.loads(payload)
    for module, values, _ in namespaces:
        vars(module).update(values)
    for module, _, remade in namespaces:
        for statement in remade.values():
            exec(statement, vars(module))
    return whole


def sources_to_import(identity: Identity) -> dict[str, tuple[str, bytes]]:
    sources = {}
    for folder, package in identity.folders.items():
        files = [*folder.glob("*.py"), *folder.glob("*/*.py")]
        for file in islice(sorted(files, key=lambda path: len(path.parts)), _MOST_SOURCES):
            parts = [*filter(None, package.split(".")), *file.relative_to(folder).parts]
            name = ".".join(parts).removesuffix(".py").removesuffix(".__init__")
            sources[name] = (str(file), file.read_bytes())
            sources.setdefault(name.rpartition(".")[0], (str(file.parent / "__init__.py"), b""))
    return {name: source for name, source in sources.items() if name}


@contextmanager
def _by_value(identity: Identity) -> Iterator[None]:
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


def _values_to_send(namespace: Namespace, modules: list["_EmptyModule"]) -> dict[str, Any]:
    values = {name: namespace.values[name] for name in namespace.used}
    for name in namespace.maybe_used - namespace.used:
        try:
            _dumps(namespace.values[name], modules)
        except Exception:
            continue
        values[name] = namespace.values[name]
    return values


def _dumps(value: object, modules: list["_EmptyModule"]) -> bytes:
    _Pickler(file := io.BytesIO(), modules).dump(value)
    return file.getvalue()


class _EmptyModule:
    """It unpickles as a new module, whose functions all share its globals."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace

    def __reduce__(self) -> tuple[Any, ...]:
        values = self.namespace.values
        special: dict[str, Any] = {
            key: values[key] for key in ("__file__", "__package__") if key in values
        }
        if "__path__" in values:
            special["__path__"] = []
        return _new_module, (self.namespace.name, special, self.namespace.source)


class _GlobalsOf(dict):
    def __init__(self, module: _EmptyModule) -> None:
        self.module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self.module,)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, modules: list[_EmptyModule]) -> None:
        super().__init__(file)
        self._modules = {id(module.namespace.values): module for module in modules}
        self._remade = {id(m.namespace.values[n]) for m in modules for n in m.namespace.remade}
        self.globals_ref.update({key: _GlobalsOf(m) for key, m in self._modules.items()})

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._remade:
            return _same, (None,)
        if isinstance(value, types.ModuleType) and id(vars(value)) in self._modules:
            return _same, (self._modules[id(vars(value))],)
        if isinstance(value, types.CodeType):  # cloudpickle drops the file, which tracebacks need
            arguments = cloudpickle.Pickler.dispatch_table[types.CodeType](value)[1]
            return _code, (arguments, value.co_filename)
        if type(value) in LOCKS:
            return _new_lock, (LOCKS.index(type(value)),)
        if isinstance(value, functools._lru_cache_wrapper) and (
            id(getattr(value.__wrapped__, "__globals__", None)) in self._modules
        ):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if (
            isinstance(value, types.FunctionType)
            and value.__code__.co_qualname.startswith("singledispatch.")
            and id(getattr(value.__wrapped__, "__globals__", None)) in self._modules  # type: ignore[attr-defined]
        ):
            registry = dict(value.registry)  # type: ignore[attr-defined]
            return (
                functools.singledispatch,
                (registry.pop(object),),
                registry,
                None,
                None,
                _register,
            )
        recipe = super().reducer_override(value)
        if isinstance(value, type) and getattr(recipe, "__len__", None) and len(recipe[1]) > 5:
            # Without its tracking id. A tracked class is one object in a process, and each copy
            # that arrives would rebind its methods to other globals.
            return recipe[0], (*recipe[1][:-2], None, None), *recipe[2:]
        return recipe


def _new_module(name: str, special: dict[str, Any], source: bytes | None) -> types.ModuleType:
    module = types.ModuleType(name)
    vars(module).update(special)
    file = special.get("__file__")
    if source and file and not Path(file).exists():  # for tracebacks and inspect.getsource
        lines = source.decode(errors="replace").splitlines(keepends=True)
        linecache.cache[file] = (len(source), None, lines, file)
    return module


def _code(arguments: tuple[Any, ...], file: str) -> types.CodeType:
    return types.CodeType(*arguments).replace(co_filename=file)


def _same(value: object) -> object:
    return value


def _new_lock(kind: int) -> object:
    return (threading.Lock, threading.RLock, threading.local)[kind]()


def _register(function: Any, registry: dict[type, Any]) -> None:
    for kind, implementation in registry.items():
        function.register(kind, implementation)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)
