"""Pairs of values that a careless key would confuse.

Each function takes 1 or 2, and builds a new value that differs from the other in one place.
"""

import cmath
import collections
import dataclasses
import enum
import functools
import logging
import math
import operator
import threading
import types
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

import numba
import numpy as np
import numpy.typing as npt
import pandas as pd
import pydantic
import scipy.sparse
import scipy.special
import scipy.stats
import xarray as xr
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import twopass


def scaled(x, by=1):
    return by * x


def either(first, second):
    return lambda n: first if n == 1 else second


def with_scale(value, n):
    value.scale = n
    return value


def subclass_of(base, *arguments, **members):
    return lambda n: with_scale(type("Sub", (base,), members)(*arguments), n)


class Times:
    def __init__(self, function, by):
        functools.update_wrapper(self, function)
        self.by = by


class Slotted:
    __slots__ = ("__scale",)

    def __init__(self, scale):
        self.__scale = scale

    def __getstate__(self):
        return {}


class Forgetful(list):
    def __reduce__(self):
        return Forgetful, ()


class Open(pydantic.BaseModel, extra="allow"):
    _hidden: int = 0


class Subclassed(twopass.TwoPass):
    weights: dict[str, float] | list[int] | tuple[Path, ...] | None = None
    prior: npt.ArrayLike | npt.NDArray[np.float64] | None = None
    rule: Callable[..., float] | Literal["mean"] = "mean"
    share: Annotated[float, pydantic.Field(gt=0), pydantic.AfterValidator(abs)] = 1.0


def with_private(n):
    model = Open()
    model._hidden = n
    return model


def asks_what_was_given(n):
    class Curious(pydantic.BaseModel):
        level: int = 0

        def given(self):
            return self.model_dump(exclude_unset=True)

    return Curious() if n == 1 else Curious(level=0)


def validated(n):
    class Checked(pydantic.BaseModel):
        a: int = 0
        b: int = 0

        @pydantic.field_validator("a" if n == 1 else "b")
        @classmethod
        def doubled(cls, value):
            return 2 * value

    return Checked


def shared_or_copied(n):
    generator = np.random.default_rng(0)
    return [generator, generator if n == 1 else np.random.default_rng(0)]


def cycle(n):
    outer = [[]]
    outer[0].append(outer if n == 1 else outer[0])
    return outer


def repeated_lambda(n):
    functions = [lambda: 1, lambda: 2]
    return [*functions, functions[n - 1]]


def same_code_in_two_namespaces(n):
    spaces = [{"__name__": "cell", "X": x} for x in (1, 2)]
    return [eval("lambda: X", space) for space in (*spaces, spaces[n - 1])]


def weakly_held(n):
    target = Times(scaled, 1)
    other = Times(scaled, 2)
    return [target, other, weakref.ref(target if n == 1 else other)]


def dispatching(n):
    function = functools.singledispatch(scaled)
    function.register(int, lambda x: n)
    return function


def frame(n):
    columns = {"r": [0.5, n], "name": ["a", "b"], "kind": pd.Categorical(["x", "y"])}
    return pd.DataFrame(columns, index=pd.period_range("2000-01", periods=2, freq="M"))


PAIRS = {
    "int and float": either(1, 1.0),
    "int and bool": either(1, True),
    "signed zero": either(0.0, -0.0),
    "huge int": lambda n: 10**400 + n,
    "range": range,
    "ellipsis": either(..., NotImplemented),
    "list and tuple": lambda n: [0] if n == 1 else (0,),
    "set and frozenset": lambda n: {0} if n == 1 else frozenset({0}),
    "nesting": lambda n: [[0], 0] if n == 1 else [[0, 0]],
    "dict order": lambda n: dict.fromkeys("ab" if n == 1 else "ba"),
    "set of text": lambda n: {"size", "value", "momentum", frozenset("abc"), ("x", n)},
    "set of objects": lambda n: {Times(scaled, by) for by in (n, 3, 4, 5)},
    "default factory": lambda n: collections.defaultdict(lambda: n),
    "deque's length": lambda n: collections.deque(maxlen=n),
    "dict view": lambda n: {"a": n}.values(),
    "mapping proxy": lambda n: types.MappingProxyType(collections.defaultdict(lambda: n)),
    "counter's attribute": lambda n: with_scale(collections.Counter("ab"), n),
    **{
        f"subclass of {base.__name__}": subclass_of(base)
        for base in (str, bytes, int, float, list, tuple, dict, set, collections.defaultdict)
    },
    "subclass of ndarray": lambda n: with_scale(np.ones(2).view(type("Sub", (np.ndarray,), {})), n),
    "subclass of Path": subclass_of(type(Path()), "nothing"),
    "subclass's method": lambda n: type("Sub", (float,), {"scale": lambda self: n})(),
    "named tuple": lambda n: collections.namedtuple("Point", "ab"[n - 1])(0),
    "enum": lambda n: enum.IntEnum("Kind", {"A": 0, "B": n}).A,
    "numpy scalar": either([np.float64(1)], [1.0]),
    "array": lambda n: np.full(3, n),
    "array's order": lambda n: np.ones((2, 2), order="CF"[n - 1]),
    "array of objects": lambda n: np.array([lambda: n]),
    "mask": lambda n: np.ma.array([1.0, 2.0], mask=[n == 1, False]),
    "under the mask": lambda n: np.ma.array([n, 2.0], mask=[True, False]),
    "hard mask": lambda n: np.ma.array([1.0], hard_mask=n == 1),
    "matrix": lambda n: np.eye(2).view(np.matrix if n == 1 else np.ndarray),
    "sparse": lambda n: scipy.sparse.csr_array(np.eye(2) * n),
    "frame": frame,
    "frame's attribute": lambda n: with_scale(frame(0), n),
    "series' name": lambda n: pd.Series([1.0], name=n),
    "dataset's attrs": lambda n: xr.Dataset({"w": ("k", [1.0])}, attrs={"scale": n}),
    "dataset's coordinate": lambda n: xr.Dataset(coords={"k": [n]}),
    "partial": lambda n: functools.partial(scaled, by=n),
    "named partial": lambda n: functools.update_wrapper(functools.partial(scaled, by=n), scaled),
    "decorator class": lambda n: Times(scaled, n),
    "closure": lambda n: lambda: n,
    "keyword only": lambda n: (lambda a, b: a) if n == 1 else (lambda a, *, b: a),
    "function's attribute": lambda n: with_scale(lambda: 0, n),
    "cached": lambda n: functools.cache(lambda: n),
    "cache's attribute": lambda n: with_scale(functools.cache(scaled), n),
    "renamed cache": lambda n: functools.wraps(scaled)(functools.cache(lambda: n)),
    "single dispatch": dispatching,
    "vectorize": lambda n: np.vectorize(scaled, otypes="if"[n - 1]),
    "numba": lambda n: numba.njit(lambda x: n * x),
    "numba's option": lambda n: numba.njit(fastmath=n == 1)(scaled),
    "numba's attribute": lambda n: with_scale(numba.njit(scaled), n),
    "numba's ufunc": lambda n: numba.vectorize(lambda x: n * x),
    "builtin": either(math.sqrt, cmath.sqrt),
    "ufunc": either(np.log1p, scipy.special.log1p),
    "ufunc's method": either(np.add.reduce, np.multiply.reduce),
    "numpy function": either(np.mean, np.median),
    "bound builtin": lambda n: {"a": n}.get,
    "method wrapper": lambda n: float(n).__mul__,
    "item getter": operator.itemgetter,
    "distribution": lambda n: scipy.stats.t(n).ppf,
    "generator": np.random.default_rng,
    "library's closure": lambda n: functools.partialmethod(lambda: n).__get__(None, Times),
    "library's class": lambda n: dataclasses.make_dataclass("Made", [("a", int, n)]),
    "setter": lambda n: property(scaled, lambda self, value: n),
    "cached property": lambda n: functools.cached_property(lambda self: n),
    "metaclass": lambda n: type("Meta", (type,), {"scale": n})("Made", (), {}),
    "pickled by name": subclass_of(object, __reduce__=lambda self: "NAME"),
    "dropped attribute": subclass_of(object, __getstate__=lambda self: {}),
    "dropped slot": Slotted,
    "dropped items": lambda n: Forgetful([n]),
    "thread's storage": lambda n: with_scale(threading.local(), n),
    "weak reference": weakly_held,
    "shared object": shared_or_copied,
    "cycle": cycle,
    "repeated lambda": repeated_lambda,
    "two namespaces": same_code_in_two_namespaces,
    "pydantic's extra": lambda n: Open(scale=n),
    "pydantic's private": with_private,
    "pydantic's default": lambda n: pydantic.create_model("Made", scale=(int, n)),
    "pydantic's validator": validated,
    "options given": asks_what_was_given,
    "beside a logger": lambda n: [logging.getLogger("mine"), threading.Lock(), n],
    "pipeline": lambda n: make_pipeline(FunctionTransformer(np.tanh), StandardScaler(), Ridge(n)),
    "fitted regressor": lambda n: Ridge().fit(np.eye(2), [0, n]),
    "author's strategy": lambda n: Subclassed(min_months=60 + n),
    "strategy": lambda n: twopass.TwoPass(min_months=60 + n),
}
