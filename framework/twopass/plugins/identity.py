"""All that a strategy's numbers depend on: a digest of it, and a list of what workers need.

An author's code is read from memory, as it will run, and followed through every name that it uses.
A module counts with its whole source. A script or a notebook counts only with what is used, so that
an edit to another cell refits nothing. Libraries count by version, and a `Path` by its content.
"""

import copyreg
import functools
import hashlib
import importlib
import importlib.util
import io
import sys
import threading
import types
import weakref
from collections.abc import Iterator, Mapping, MappingView
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from twopass.contract.inputs import content_digest
from twopass.contract.strategies import Strategy
from twopass.plugins.libraries import OURS, is_library, library_stamp
from twopass.plugins.local_modules import FOLDER_KEY, file_of
from twopass.plugins.names_used import names_in, statement_that_binds, uses_of

LOCKS = (type(threading.Lock()), type(threading.RLock()), threading.local)
_NO_BEARING = (*LOCKS, types.MemberDescriptorType, types.GetSetDescriptorType, weakref.ref)
_IMMUTABLE_TYPE = 1 << 8  # the flag of a class that is written in C
_CLASS_MACHINERY = ("__pydantic", "_abc_", "model_config", "model_fields", "model_computed_fields")
_CLASS_BOOKKEEPING = {
    "__dict__", "__weakref__", "__module__", "__doc__", "__annotations__", "__signature__",
    "__abstractmethods__", "__class_vars__", "__private_attributes__", "__firstlineno__",
    "__static_attributes__", "__slotnames__", "__dataclass_fields__", "__dataclass_params__",
    "__orig_bases__", "__parameters__", "__annotate_func__", "__annotations_cache__",
}  # fmt: skip


@dataclass
class Namespace:
    """The globals of one of the author's modules, scripts or notebooks."""

    values: dict[str, Any]
    source: bytes | None  # None for a script or a notebook
    used: set[str] = field(default_factory=set)
    maybe_used: set[str] = field(default_factory=set)  # sent too, where they can be
    remade: dict[str, str] = field(default_factory=dict)  # statements, for what cannot be copied

    @property
    def name(self) -> str:
        return str(self.values.get("__name__"))

    def public(self) -> list[str]:
        return sorted(name for name in self.values if not name.startswith("__"))


class Identity:
    """What was found by following a value.

    Attributes:
        digest: It changes with any code, value or input that was reached.
        doubts: Why the digest might miss a change, if it might.
        namespaces: The author's namespaces that were reached, by the id of their dict.
        modules: Those that the code imports or holds as a whole, by name.
        folders: The folders from which it imports modules whose names it builds.
    """

    def __init__(self, value: object) -> None:
        self.doubts: list[str] = []
        self.namespaces: dict[int, Namespace] = {}
        self.modules: dict[str, types.ModuleType] = {}
        self.folders: dict[Path, str] = {}  # and the package that each is
        self.own_packages: set[str] = set()
        self._hash = hashlib.sha256()
        self._open: list[object] = []
        self._done: dict[int, object] = {}
        self._texts: set[str] = set()
        self._evaluates_text = self._in_option = False
        self._unreadable: list[object] = []
        try:
            self._visit(value)
            while self._visit_names_in_texts():
                pass
        except RecursionError:
            self.doubts.append("it holds an object that is nested too deeply to read")
        if self._unreadable:
            kind = type(self._unreadable[0]).__name__
            self.doubts.append(f"it uses an object of the type {kind}, whose state cannot be read")
        self.digest = self._hash.hexdigest()

    def _add(self, *parts: object) -> None:
        self._hash.update(repr(parts).encode(errors="backslashreplace"))

    def _visit(self, value: Any) -> None:
        if value is None or isinstance(value, str | bytes | int | float | complex | range):
            self._add(value)
            if isinstance(value, str):
                self._texts.add(value)
        elif id(value) in self._done or any(value is other for other in self._open):
            self._add("seen", getattr(value, "__qualname__", ""))
        else:
            self._open.append(value)
            self._visit_new(value)
            self._open.pop()

    def _visit_new(self, value: Any) -> None:
        if isinstance(value, type | types.FunctionType | types.ModuleType):
            self._done[id(value)] = value
            in_option, self._in_option = self._in_option, False
            self._definition(value)
            self._in_option = in_option
        elif value is np.random.mtrand._rand:  # SciPy's distributions hold it
            self._add("NumPy's global generator")
        elif isinstance(value, list | tuple | MappingView):
            self._add("sequence", len(value))
            self._visit(getattr(value, "_fields", None) and type(value))
            for item in value:  # type: ignore[union-attr]
                self._visit(item)
        elif isinstance(value, Mapping):
            self._visit([*value.items(), getattr(value, "default_factory", None)])
        elif isinstance(value, set | frozenset):
            self._visit(sorted(value, key=lambda item: getattr(item, "__qualname__", repr(item))))
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufcMm":
            self._add(value.dtype.str, value.shape)
            self._hash.update(value.tobytes())
        elif isinstance(value, Path):
            self._input(value)
        elif isinstance(value, types.CodeType):
            self._add(value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable)
            self._visit(value.co_consts)
        elif isinstance(value, types.MethodType | staticmethod | classmethod):
            self._visit([value.__func__, getattr(value, "__self__", None)])
        elif isinstance(value, property):
            self._visit(value.fget)
        elif isinstance(value, functools.cached_property):
            self._visit(value.func)
        elif isinstance(value, pydantic.BaseModel):
            in_option, self._in_option = self._in_option, True
            self._visit([type(value), sorted(vars(value).items()), value.__pydantic_private__])
            self._in_option = in_option
        elif hasattr(value, "__wrapped__"):  # cached and compiled functions
            self._visit(value.__wrapped__)
        elif not isinstance(value, _NO_BEARING):
            self._instance(value)

    def _input(self, path: Path) -> None:
        """A folder among the globals may well be for output, so only an option's is read."""
        try:
            self._add(str(path), content_digest(path, folders=self._in_option))
        except Exception as error:
            self.doubts.append(f"its input {path} cannot be read ({type(error).__name__})")

    def _instance(self, value: Any) -> None:
        self._visit(type(value))
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            if not isinstance(value, io.IOBase) or value.closed or not value.writable():
                self._unreadable.append(value)
            return
        if isinstance(recipe, str):
            self._add(recipe)
        else:
            self._visit([list(part) if isinstance(part, Iterator) else part for part in recipe])

    def _definition(self, value: Any) -> None:
        if isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, type):
            self._class(value)
        elif (namespace := self._namespace(vars(value))) is not None:
            self.modules.setdefault(namespace.name, value)
            if namespace.source is not None or namespace.name != "__main__":
                self._use(namespace, namespace.public(), surely=False)
            else:
                self._computed_names(namespace, "__main__")

    def _namespace(self, values: dict[str, Any]) -> Namespace | None:
        """None for a library's, which counts by its name and version."""
        if id(values) in self.namespaces:
            return self.namespaces[id(values)]
        name = str(values.get("__name__"))
        file = values.get("__file__") or file_of(values.get("__spec__"))
        if not self._is_own(name, file):
            self._add(name, library_stamp(name, file))
            return None
        source = None
        if name not in ("__main__", "__mp_main__") and file:
            source = Path(file).read_bytes() if Path(file).is_file() else b""
            self._add(name, source.replace(b"\r\n", b"\n"))
        return self.namespaces.setdefault(id(values), Namespace(values, source))

    def _is_own(self, name: str, file: str | None) -> bool:
        if name.partition(".")[0] in self.own_packages and str(file).endswith(".py"):
            return True
        if file is None and name.partition(".")[0] != name:  # made by a compiled module
            file = getattr(sys.modules.get(name.partition(".")[0]), "__file__", None)
        return not is_library(name, file)

    def _class(self, cls: type) -> None:
        self._add(cls.__qualname__)
        module = self._module_of(cls)
        top = cls.__module__.partition(".")[0]
        # An author reinstalls a package of strategies as it grows, and may set its globals.
        if issubclass(cls, Strategy) and top not in (*OURS, *sys.stdlib_module_names):
            self.own_packages.add(top)
        is_compiled = cls.__flags__ & _IMMUTABLE_TYPE or top == "pybind11_builtins"
        if is_compiled or (module is not None and self._namespace(vars(module)) is None):
            return
        members = {
            name: member
            for name, member in sorted(vars(cls).items())
            if name not in _CLASS_BOOKKEEPING
            and (isinstance(member, types.FunctionType) or not name.startswith(_CLASS_MACHINERY))
        }
        self._visit([cls.__bases__, members])

    def _module_of(self, cls: type) -> types.ModuleType | None:
        folders = [n.values[FOLDER_KEY] for n in self.namespaces.values() if FOLDER_KEY in n.values]
        for modules in (*(folder.modules for folder in folders), sys.modules):
            if cls.__module__ in modules:
                return modules[cls.__module__]
        return None

    def _function(self, function: types.FunctionType) -> None:
        namespace = self._namespace(function.__globals__)
        if namespace is None and "<" not in function.__code__.co_qualname:
            self._add(function.__qualname__)
            return
        is_only_a_docstring = function.__doc__ not in self._texts
        self._visit([function.__code__, function.__defaults__, function.__kwdefaults__])
        if is_only_a_docstring:
            self._texts.discard(function.__doc__)  # type: ignore[arg-type]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not filled yet
                self._visit(cell.cell_contents)
        if namespace is None:
            return
        self._visit(vars(function))
        uses = uses_of(function.__code__)
        self._evaluates_text |= uses.evaluates_text
        self._use(namespace, uses.globals, surely=True)
        for name, dots, members in uses.imports:
            self._import(namespace, "." * dots + name, members)
        if uses.computed_names:
            self._computed_names(namespace, uses.computed_names)
        if uses.computed_imports:
            self.doubts.append(f"{function.__qualname__} imports a module whose name it builds")
            folder = Path(namespace.values.get("__file__") or "notebook").absolute().parent
            self.folders[folder] = namespace.values.get("__package__") or ""

    def _use(self, namespace: Namespace, names: list[str], *, surely: bool) -> None:
        for name in names:
            is_new = name not in namespace.used and name not in namespace.maybe_used
            if name not in namespace.values:
                continue
            (namespace.used if surely else namespace.maybe_used).add(name)
            if not is_new:
                continue
            value, unreadable = namespace.values[name], len(self._unreadable)
            self._add(name)
            self._visit(value)
            is_definition = isinstance(value, type | types.FunctionType | types.ModuleType)
            if len(self._unreadable) > unreadable and not is_definition and namespace.source:
                self._remake(namespace, name)

    def _remake(self, namespace: Namespace, name: str) -> None:
        """A connection or the like cannot be copied, so a worker opens its own."""
        if statement := statement_that_binds(name, namespace.source or b""):
            self._function(types.FunctionType(compile(statement, "", "exec"), namespace.values))
            namespace.remade[name] = statement

    def _computed_names(self, namespace: Namespace, how: str) -> None:
        if namespace.source is not None:
            self._use(namespace, namespace.public(), surely=False)
        else:
            self.doubts.append(f"it looks names up through `{how}`, so any variable may matter")
            namespace.maybe_used.update(n for n in namespace.public() if not n.startswith("_"))

    def _visit_names_in_texts(self) -> bool:
        """Whether there were new ones, which may hold more text."""
        found = False
        for namespace in list(self.namespaces.values()):
            known = [name for name in namespace.values if not name.startswith("__")]
            names = names_in(self._texts, known, every_word=self._evaluates_text)
            if names := names - namespace.used - namespace.maybe_used:
                self._use(namespace, sorted(names), surely=False)
                found = True
        return found

    def _import(self, namespace: Namespace, name: str, members: tuple[str, ...]) -> None:
        """An import inside a function. The author's module is loaded now, and a library is not."""
        folder, loaded = namespace.values.get(FOLDER_KEY), []
        # An import that fails here fails in the function too, if it is ever reached.
        with suppress(Exception, SystemExit), folder.importing() if folder else nullcontext():
            name = importlib.util.resolve_name(name, namespace.values.get("__package__"))
            top = name.partition(".")[0]
            if top != "__main__":
                spec = importlib.util.find_spec(top)
                if spec is None or not self._is_own(top, file_of(spec)):
                    self._add(top, spec and library_stamp(top, file_of(spec)))
                    return
            parts = name.split(".")
            for count in range(1, len(parts) + 1):
                loaded.append(importlib.import_module(".".join(parts[:count])))
            importlib.__import__(name, fromlist=members)
        for module in loaded:
            if module.__name__ == "__main__" and members:
                self.modules["__main__"] = module
                self._use(self._namespace(vars(module)), list(members), surely=True)  # type: ignore[arg-type]
            else:
                self._definition(module)  # again, as a package may have gained a submodule
