"""The parts that make up an object's state, for the key of a fit.

A few exact types are taken apart by hand. Any other object, and so any subclass of those, counts by
what pickle would save of it and by the attributes that pickle would drop. Reading too much only
costs a refit, while reading too little gives one strategy another's results.
"""

import copyreg
import functools
import gc
import io
import logging
import re
import sys
import threading
import types
import typing
import weakref
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from twopass.plugins.libraries import library_that_holds

CACHED_FUNCTION = type(functools.cache(len))
_IMMUTABLE_TYPE_FLAG = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE
_ADDRESS = re.compile(r" at 0x\w+")
_NUMBA_MACHINERY = {"typingctx", "targetctx", "overloads", "gufunc_builder", "ufunc"}
# In pandas 2, the pickle of an array of times changes once the array has been used.
_PICKLED_WITH_CACHES = {
    f"pandas.core.arrays.{name}" for name in ("datetimes", "period", "timedeltas")
}
_GLOBAL_GENERATOR = getattr(np.random.random, "__self__", None)


class UnreadableState(Exception):
    """An object's state cannot be read in full."""


def is_compiled(cls: type) -> bool:
    """Return whether the class is written in C or C++, so that Python cannot read its methods."""
    return bool(cls.__flags__ & _IMMUTABLE_TYPE_FLAG) or cls.__module__ == "pybind11_builtins"


def function_behind(cached: Any) -> Any:
    """Return what a `functools.cache` really calls, which `__wrapped__` need not point to."""
    held = [part for part in gc.get_referents(cached) if not isinstance(part, type)]
    functions = [part for part in held if callable(part)]
    return functions[-1] if functions else cached.__wrapped__  # cached results come first


def pickled_state(value: Any) -> list[Any]:
    """Return the parts from which a copy of the object would be built."""
    if read := _READERS.get(type(value)):
        return read(value)
    if type(value) in weakref.ProxyTypes:  # it would pass for the object behind it
        raise UnreadableState
    if value is _GLOBAL_GENERATOR:  # every distribution of SciPy holds it
        return ["NumPy's global generator"]
    if _is_only_for_output(value):
        return []
    if _is_from_numba(value) and (parts := _numba_state(value)):
        return parts
    if type(value).__module__ in _PICKLED_WITH_CACHES:
        value = value.copy()
    reduce = copyreg.dispatch_table.get(type(value))
    try:
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception as error:
        raise UnreadableState from error
    if not isinstance(recipe, str):
        return _parts_of(recipe)
    # It is pickled by name, and a name says what an object is only within a library.
    if library := library_that_holds(value, recipe):
        return [library, recipe]
    return [recipe, *whole_state(value)]


def whole_state(value: Any) -> list[Any]:
    """Return all that the object holds, whatever its class's own way of pickling leaves out."""
    parts = [_attributes(value)]
    compiled_base: Any = next(cls for cls in type(value).__mro__ if is_compiled(cls))
    if compiled_base is object:
        return parts
    try:
        recipe = compiled_base.__reduce__(value)
    except Exception as error:
        raise UnreadableState from error
    if isinstance(recipe, str):
        raise UnreadableState
    return [*parts, *_parts_of(recipe)]


def added_attributes(value: Any, pickled: list[Any]) -> dict[str, Any]:
    """Return the attributes of a library's object that are missing from its pickled state.

    An author may have set them, as in `frame.scale = 2`. Private ones are the library's caches.
    """
    if type(value) in _READERS or not pickled:
        return {}
    if isinstance(value, np.ma.MaskedArray):  # its pickle forgets whether the mask is hard
        return dict(vars(value))
    saved = {name for part in pickled if type(part) is dict for name in part}
    if _is_from_numba(value):
        saved |= _NUMBA_MACHINERY
    return {name: item for name, item in _public_attributes(value).items() if name not in saved}


def _parts_of(recipe: tuple[Any, ...]) -> list[Any]:
    """Return the tuple of `__reduce__` as a list, with its two iterators of items read out."""
    items = [list(iterator or ()) for iterator in recipe[3:5]]
    return [*recipe[:3], *items, *recipe[5:]]


def _attributes(value: Any) -> dict[str, Any]:
    """Return the object's `__dict__` and the slots that are filled."""
    found = dict(_instance_dict(value))
    for cls in type(value).__mro__:
        if "__slots__" not in vars(cls):
            continue
        for name, slot in vars(cls).items():
            if type(slot) is types.MemberDescriptorType:
                with suppress(AttributeError):
                    found[name] = slot.__get__(value)
    return found


def _public_attributes(value: Any) -> dict[str, Any]:
    attributes = _instance_dict(value)
    return {name: item for name, item in attributes.items() if not name.startswith("_")}


def _instance_dict(value: Any) -> dict[str, Any]:
    """Return the object's own `__dict__`. With `vars`, `list[int]` would give that of `list`."""
    try:
        return object.__getattribute__(value, "__dict__")
    except AttributeError:
        return {}


def _is_only_for_output(value: Any) -> bool:
    if value is sys.stdout or value is sys.stderr:
        return True
    return isinstance(value, io.IOBase) and not value.closed and not value.readable()


def _is_from_numba(value: Any) -> bool:
    return type(value).__module__.startswith("numba.")


def _numba_state(value: Any) -> list[Any]:
    """Return the state of a compiled function or of a type, without numba's serial numbers.

    `_reduce_states` is private. Should it go, the serial numbers count, and no fit is reused.
    """
    if isinstance(value, sys.modules["numba"].types.Type):
        return [repr(value)]
    if hasattr(type(value), "_reduce_states"):
        return [item for item in value._reduce_states().items() if item[0] != "uuid"]
    return []


def _sorting_key(item: Any) -> str:
    """Return text that puts a set's items in one order in every process. It is never hashed."""
    if isinstance(item, frozenset):
        return repr(sorted(map(_sorting_key, item)))
    if isinstance(item, tuple):
        return repr(list(map(_sorting_key, item)))
    if isinstance(item, type):
        return repr(item)
    return _ADDRESS.sub("", repr([item, _attributes(item)]))


def _sorted_items(items: Any) -> list[Any]:
    return sorted(items, key=_sorting_key)


def _code_parts(code: types.CodeType) -> list[Any]:
    """Return what the code does, without the file and the lines where it stands."""
    signature = [code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags]
    names = [code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars]
    return [repr([signature, names]).encode(), code.co_code, code.co_exceptiontable, code.co_consts]


def _nothing(value: Any) -> list[Any]:
    return []


_VIEWS = [
    type(view)
    for table in (dict[str, str](), OrderedDict[str, str]())
    for view in (table.keys(), table.values(), table.items())
]
_READERS: dict[type, Callable[[Any], list[Any]]] = {
    list: list,
    tuple: list,
    dict: lambda table: [part for item in table.items() for part in item],
    set: _sorted_items,
    frozenset: _sorted_items,
    types.CodeType: _code_parts,
    types.MethodType: lambda method: [method.__func__, method.__self__],
    staticmethod: lambda method: [method.__func__],
    classmethod: lambda method: [method.__func__],
    property: lambda accessors: [accessors.fget, accessors.fset, accessors.fdel],
    types.GetSetDescriptorType: lambda slot: [slot.__objclass__, slot.__name__],
    weakref.ref: lambda reference: [reference()],
    threading.local: lambda storage: [vars(storage)],
    CACHED_FUNCTION: lambda cached: [function_behind(cached), vars(cached)],
    np.vectorize: lambda function: [_public_attributes(function)],
    # Each of these holds one object, or none, and the garbage collector can see it.
    **dict.fromkeys([types.CellType, types.MappingProxyType, *_VIEWS], gc.get_referents),
    # These have no bearing on a fit's numbers.
    logging.Logger: _nothing,
    logging.RootLogger: _nothing,
    type(threading.Lock()): _nothing,
    type(threading.RLock()): _nothing,
    typing.TypeVar: _nothing,
    getattr(typing, "TypeAliasType", typing.TypeVar): _nothing,  # from Python 3.12
}
