"""The identity of a strategy or a score: a digest of all that its numbers depend on.

An author's code is read from memory, as it will run, and followed through every name that it uses.
A module counts with its whole source. A script or a notebook counts only with what is used, so that
an edit to another cell refits nothing. A library counts by its version, a `Path` by its content,
and any other object by its state (see `object_state`). What cannot be read is a reason to refit.

The same walk finds the modules and the global variables that must be sent to the workers.
"""

import hashlib
import importlib
import importlib.util
import pickle
import sys
import types
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pydantic

from twopass.contract import pydantic_internals
from twopass.contract.options import Options
from twopass.plugins import object_state
from twopass.plugins.bytecode import Import, can_read_bytecode, uses_of
from twopass.plugins.input_digests import content_digest
from twopass.plugins.libraries import OUR_PACKAGES, is_library, library_stamp, library_that_holds
from twopass.plugins.local_modules import FOLDER_KEY, file_of
from twopass.plugins.names_used import names_in, statement_that_binds
from twopass.plugins.namespace import Namespace
from twopass.redaction import redacted

_PLAIN_VALUES = (
    types.NoneType,
    types.EllipsisType,
    types.NotImplementedType,
    bool,
    int,
    float,
    complex,
    str,
    bytes,
)
_IMMUTABLE_CONTAINERS = (tuple, frozenset, types.CodeType)
_DEFINITIONS = (type, types.FunctionType, types.ModuleType)
_SCRIPT_NAMES = ("__main__", "__mp_main__")
# Python keeps these in a class. They are only text, or follow from the rest, or appear with use.
_CLASS_BOOKKEEPING = {
    "__dict__", "__weakref__", "__module__", "__doc__", "__annotations__", "__abstractmethods__",
    "_abc_impl", "__firstlineno__", "__static_attributes__", "__slotnames__", "__annotate_func__",
    "__annotations_cache__",
}  # fmt: skip


class Identity:
    """The digest of a value, and the author's code that was found by following the value.

    Attributes:
        digest: It changes with any code, value or input that was reached.
        reasons_to_refit: Why the digest might miss a change. It is empty if the digest cannot.
        namespaces: The author's namespaces that were reached, by the id of their dict.
        modules: The author's modules that the code imports or holds as a whole, by name.
        folders: Each folder from which the code imports modules whose names it builds, with the
            name of the package that the folder is.
    """

    def __init__(self, value: object) -> None:
        self.reasons_to_refit: list[str] = []
        self.namespaces: dict[int, Namespace] = {}
        self.modules: dict[str, types.ModuleType] = {}
        self.folders: dict[Path, str] = {}
        self._hash = hashlib.sha256()
        self._numbers: dict[tuple[int, bool], int] = {}  # by id, and by whether in an option
        self._kept_alive: list[object] = []  # or a later object could get an earlier one's id
        self._own_packages: set[str] = set()
        self._own_classes: set[int] = set()
        self._texts: set[str] = set()
        self._given_options: list[list[str]] = []
        self._uncopyable_count = 0
        self._evaluates_text = False
        self._asks_for_given_options = False
        self._is_in_option = True
        try:
            self._visit(value)
            self._visit_names_in_texts()
        except RecursionError:
            self.reasons_to_refit.append("it holds an object that is nested too deeply to read")
        except Exception as error:  # reading an object can run the author's code
            self.reasons_to_refit.append(f"reading it raised {type(error).__name__}: {error}")
        # An option that is given its default makes no difference, unless the code can tell.
        if self._asks_for_given_options:
            self._add(self._given_options)
        self.digest = self._hash.hexdigest()

    def _add(self, *parts: object) -> None:
        self._hash.update(repr(parts).encode(errors="backslashreplace"))

    @contextmanager
    def _in_option(self, is_in_option: bool) -> Iterator[None]:
        earlier = self._is_in_option
        self._is_in_option = is_in_option
        try:
            yield
        finally:
            self._is_in_option = earlier

    # Values

    def _visit(self, value: Any) -> None:
        kind = type(value)  # `isinstance` would believe a proxy's `__class__`
        if kind in _PLAIN_VALUES:
            self._hash.update(pickle.dumps(value, protocol=4))
            if kind is str:
                self._texts.add(value)
        elif kind in _IMMUTABLE_CONTAINERS:
            self._add(kind.__name__)
            self._visit_each(object_state.pickled_state(value))
        elif issubclass(kind, _DEFINITIONS):
            with self._in_option(False):
                if self._is_first_visit(value):
                    self._visit_definition(value)
        elif self._is_first_visit(value):
            self._visit_object(value)

    def _visit_each(self, values: Sequence[Any]) -> None:
        self._add(len(values))
        for value in values:
            self._visit(value)

    def _is_first_visit(self, value: object) -> bool:
        """Give a new object the next number, and add a known object's number to the digest.

        So cycles end, and two references to one object differ from two equal objects.
        """
        key = (id(value), self._is_in_option)
        if key in self._numbers:
            self._add("same as", self._numbers[key])
            return False
        self._numbers[key] = len(self._numbers)
        self._kept_alive.append(value)
        return True

    def _visit_object(self, value: Any) -> None:
        kind = type(value)
        self._add("object")
        self._visit(kind)
        if issubclass(kind, pydantic.BaseModel):
            self._given_options.append(sorted(value.model_fields_set))
            with self._in_option(True):
                self._visit_each(pydantic_internals.state_of(value))
            return
        if issubclass(kind, Path):
            self._add_input(value)
        try:
            pickled = object_state.pickled_state(value)
        except object_state.UnreadableState:
            self._uncopyable_count += 1
            self._note_unreadable(value)
            return
        self._visit_each(pickled)
        self._visit_dropped_state(value, pickled)

    def _visit_dropped_state(self, value: Any, pickled: list[Any]) -> None:
        """Visit what a copy of the object would lack, since a fit may run on the original."""
        uncopyable_count = self._uncopyable_count
        try:
            if id(type(value)) in self._own_classes:
                self._visit_each(object_state.whole_state(value))
            elif added := object_state.added_attributes(value, pickled):
                self._visit(added)
        except object_state.UnreadableState:
            self._note_unreadable(value)
        self._uncopyable_count = uncopyable_count  # what pickle drops cannot stop a copy

    def _note_unreadable(self, value: object) -> None:
        kind = type(value).__name__
        reason = f"it uses an object of the type {kind}, whose state cannot be read"
        self.reasons_to_refit.append(reason)

    def _add_input(self, path: Path) -> None:
        # A folder among the globals may well be for output, so only an option's is read.
        try:
            self._add(content_digest(path, read_folders=self._is_in_option))
        except Exception as error:
            reason = f"its input {redacted(path)} cannot be read ({type(error).__name__})"
            self.reasons_to_refit.append(reason)

    # Classes, functions and modules

    def _visit_definition(self, value: Any) -> None:
        if isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, type):
            self._visit_class(value)
        else:
            self._visit_module(value)

    def _visit_class(self, cls: type) -> None:
        self._add("class", cls.__name__, cls.__qualname__)
        package = str(cls.__module__).partition(".")[0]
        # An author reinstalls a package of plug-ins as it grows, and may set its globals.
        if issubclass(cls, Options) and package not in (*OUR_PACKAGES, *sys.stdlib_module_names):
            self._own_packages.add(package)
        module = self._module_of(cls)
        is_from_library = module is not None and self._enter_namespace(vars(module)) is None
        if object_state.is_compiled(cls):
            self._add(cls.__module__)
            return
        # A class that a library made on request, as `make_dataclass` does, is read like any other.
        if is_from_library and library_that_holds(cls, cls.__qualname__):
            return
        self._own_classes.add(id(cls))
        members = {name: item for name, item in vars(cls).items() if name not in _CLASS_BOOKKEEPING}
        if issubclass(cls, pydantic.BaseModel):
            members = pydantic_internals.declared_members(cls, members)
        self._visit_each([type(cls), cls.__bases__, members])

    def _module_of(self, cls: type) -> types.ModuleType | None:
        for namespace in self.namespaces.values():
            folder = namespace.values.get(FOLDER_KEY)
            if folder and cls.__module__ in folder.modules:
                return folder.modules[cls.__module__]
        return sys.modules.get(cls.__module__)

    def _visit_function(self, function: types.FunctionType) -> None:
        self._add("function", function.__name__, function.__qualname__)
        namespace = self._enter_namespace(function.__globals__)
        if namespace is None and (library := library_that_holds(function, function.__qualname__)):
            self._add(library)
            return
        is_only_a_docstring = function.__doc__ not in self._texts
        self._visit(function.__code__)
        if is_only_a_docstring and function.__doc__:
            self._texts.discard(function.__doc__)
        self._visit_each(
            [function.__defaults__, function.__kwdefaults__, function.__closure__, vars(function)]
        )
        if namespace is not None:
            self._follow_uses(function, namespace)

    def _follow_uses(self, function: types.FunctionType, namespace: Namespace) -> None:
        """Visit the global variables and the modules that an author's function refers to."""
        if not can_read_bytecode():
            self.reasons_to_refit.append("twopass cannot read the bytecode of this Python")
            namespace.maybe_used.update(namespace.variable_names())
            return
        uses = uses_of(function.__code__)
        self._evaluates_text |= uses.evaluates_text
        self._asks_for_given_options |= uses.asks_for_given_options
        self._visit_globals(namespace, uses.globals, are_certain=True)
        for statement in uses.imports:
            self._follow_import(namespace, statement)
        if uses.lookup_of_built_names:
            self._allow_for_any_name(namespace, uses.lookup_of_built_names)
        if uses.imports_built_names:
            reason = f"{function.__qualname__} imports a module whose name it builds"
            self.reasons_to_refit.append(reason)
            folder = Path(namespace.values.get("__file__") or "notebook").absolute().parent
            self.folders[folder] = namespace.values.get("__package__") or ""

    def _visit_module(self, module: types.ModuleType) -> None:
        self._add("module")
        namespace = self._enter_namespace(vars(module))
        if namespace is None:
            return
        self.modules.setdefault(namespace.name, module)
        if namespace.name == "__main__":
            self._allow_for_any_name(namespace, "__main__")
        else:
            self._visit_globals(namespace, namespace.variable_names(), are_certain=False)

    def _follow_import(self, namespace: Namespace, statement: Import) -> None:
        """Follow an import inside a function. An author's module is loaded, and a library not."""
        folder = namespace.values.get(FOLDER_KEY)
        loaded = []
        # An import that fails here fails in the function too, if it is ever reached.
        with suppress(Exception, SystemExit), folder.importing() if folder else nullcontext():
            name = importlib.util.resolve_name(
                statement.module, namespace.values.get("__package__")
            )
            parts = name.split(".")
            package = parts[0]
            if package != "__main__":
                spec = importlib.util.find_spec(package)
                if spec is None:
                    return
                if not self._is_own_module(package, file_of(spec)):
                    self._add(package, library_stamp(package, file_of(spec)))
                    return
            for count in range(1, len(parts) + 1):
                loaded.append(importlib.import_module(".".join(parts[:count])))
            importlib.__import__(name, fromlist=statement.members)
        for module in loaded:
            if module.__name__ != "__main__" or not statement.members:
                self._visit_module(module)  # again, since a package may have gained a submodule
            elif script := self._enter_namespace(vars(module)):
                self.modules["__main__"] = module
                self._visit_globals(script, statement.members, are_certain=True)

    # Global variables

    def _enter_namespace(self, values: dict[str, Any]) -> Namespace | None:
        """Add a module's globals to the digest, by its source or by its library's version.

        Returns:
            The author's namespace, or None if the globals are a library's.
        """
        if id(values) in self.namespaces:
            self._add("namespace", list(self.namespaces).index(id(values)))
            return self.namespaces[id(values)]
        name = str(values.get("__name__"))
        file = values.get("__file__") or file_of(values.get("__spec__"))
        if not self._is_own_module(name, file):
            self._add(name, library_stamp(name, file))
            return None
        source = None
        if name not in _SCRIPT_NAMES and file:
            source = Path(file).read_bytes() if Path(file).is_file() else b""
            self._add(name, source.replace(b"\r\n", b"\n"))
        self.namespaces[id(values)] = Namespace(values, source)
        return self.namespaces[id(values)]

    def _is_own_module(self, name: str, file: str | None) -> bool:
        package = name.partition(".")[0]
        if package in self._own_packages and str(file).endswith(".py"):
            return True
        if file is None and package != name:  # a compiled module made it
            file = getattr(sys.modules.get(package), "__file__", None)
        return not is_library(name, file)

    def _visit_globals(
        self, namespace: Namespace, names: Iterable[str], *, are_certain: bool
    ) -> None:
        for name in names:
            if name not in namespace.values:
                continue
            is_new = name not in namespace.used and name not in namespace.maybe_used
            if are_certain:
                namespace.used.add(name)
            else:
                namespace.maybe_used.add(name)
            if is_new:
                self._visit_global(namespace, name)

    def _visit_global(self, namespace: Namespace, name: str) -> None:
        value = namespace.values[name]
        uncopyable_count = self._uncopyable_count
        self._add("global", name)
        with self._in_option(False):
            self._visit(value)
        if self._uncopyable_count == uncopyable_count or isinstance(value, _DEFINITIONS):
            return
        # A connection or the like cannot be copied, so a worker opens its own.
        if statement := statement_that_binds(name, namespace.source or b""):
            self._visit(types.FunctionType(compile(statement, "", "exec"), namespace.values))
            namespace.rebuilt_by[name] = statement

    def _allow_for_any_name(self, namespace: Namespace, lookup: str) -> None:
        """Handle code that could reach any variable, through a lookup such as `globals`."""
        names = namespace.variable_names()
        if namespace.source is not None:
            self._visit_globals(namespace, names, are_certain=False)
            return
        reason = f"it looks names up through `{lookup}`, so any variable may matter"
        self.reasons_to_refit.append(reason)
        namespace.maybe_used.update(name for name in names if not name.startswith("_"))

    def _visit_names_in_texts(self) -> None:
        """Visit the variables that queries and formulas name, which may hold more such text."""
        found_more = True
        while found_more:
            found_more = False
            for namespace in list(self.namespaces.values()):
                known = namespace.variable_names()
                named = names_in(self._texts, known, every_word=self._evaluates_text)
                if new := named - namespace.used - namespace.maybe_used:
                    self._visit_globals(namespace, sorted(new), are_certain=False)
                    found_more = True
