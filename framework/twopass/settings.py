"""Checked settings: the base class of all options, and the reader of TOML files."""

import codecs
import tomllib
import types
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pydantic

from twopass.errors import SettingsError, suggest

_SHOULD_BE = "Input should be "  # how most of pydantic's messages start


class Settings(pydantic.BaseModel):
    """Frozen, keyword-only options. A wrong key or value raises `SettingsError`.

    Types are strict: "60" is not 60, and true is not 1. Annotate lists as `Sequence`.
    """

    model_config = pydantic.ConfigDict(
        frozen=True,
        extra="forbid",
        strict=True,
        arbitrary_types_allowed=True,
        protected_namespaces=(),
        use_attribute_docstrings=False,
    )

    def __init__(self, /, **options: Any) -> None:
        try:
            super().__init__(**self._plain_options(options))
        except pydantic.ValidationError as error:
            raise SettingsError(_explain(error, type(self), type(self).__name__)) from None

    # Without this mark pydantic calls __init__ for nested tables, and errors lose their place. The
    # name is private to pydantic. If it goes, only messages get worse, and test_settings.py fails.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def _plain_options(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """Convert NumPy's and pandas' numbers and lists to Python's, where those are asked for."""
        plain = dict(options)
        for key, value in options.items():
            is_list = any(cls._accepts(key, kind) for kind in (Sequence, list, tuple))
            wants_plain_list = is_list and not cls._accepts(key, np.ndarray)
            if isinstance(value, np.generic) or wants_plain_list:
                plain[key] = _plain(value)
        return plain

    @classmethod
    def _of(cls, value: object, origin: str) -> Self:
        """Return an instance as it is, or make one from a dict. Messages start with `origin`."""
        if isinstance(value, cls):
            return value
        if not isinstance(value, Mapping):
            raise SettingsError(f"{origin} must be a {cls.__name__} or a dict, not {value!r}.")
        return cls._from_table(value, origin)

    @classmethod
    def _accepts(cls, key: str, kind: object) -> bool:
        """Tell whether the option's annotation names this type."""
        return any((typing.get_origin(option) or option) is kind for option in cls._types_of(key))

    @classmethod
    def _holds_paths(cls, key: str) -> bool:
        """Tell whether the option is a `Path`, or a list or a dict of them."""
        kinds = cls._types_of(key)
        return Path in kinds or Path in _item_types(kinds)

    @classmethod
    def _types_of(cls, key: str) -> list[Any]:
        """List the types that an option may have. An unknown key has none."""
        field = cls.model_fields.get(key)
        return _alternatives(field.annotation) if field else []

    @classmethod
    def _from_table(cls, table: Mapping[str, Any], origin: str) -> Self:
        """Make an instance from a parsed TOML table. Messages start with `origin`."""
        try:
            return cls.model_validate(cls._plain_options(table))
        except pydantic.ValidationError as error:
            raise SettingsError(_explain(error, cls, origin)) from None


def _plain(value: Any) -> Any:
    """Convert a NumPy number or a one-dimensional array to Python's. A date stays NumPy's."""
    if isinstance(value, np.generic):
        return value if value.dtype.kind == "M" else value.item()
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if getattr(value, "ndim", None) == 1:
        return [_plain(item) for item in np.asarray(value)]
    return value


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file in any encoding that Notepad saves."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SettingsError(f"Cannot read {path}: {error.strerror}.") from None
    text = decode_text(raw).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "\\" in text and any(word in str(error).lower() for word in ("escape", "hex")):
            hint = " Write a Windows path in single quotes, or with forward slashes."
        elif "\u201c" in text or "\u201d" in text:
            hint = ' Replace curly quotes with straight ones (").'
        raise SettingsError(f"{path} is not valid TOML: {error}.{hint}") from None


def decode_text(raw: bytes) -> str:
    """Decode a text file that is in UTF-16, in UTF-8, or else in Windows' Western code page."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw[:2]:  # UTF-16 without a mark, where one byte of an ASCII letter is zero
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _explain(error: pydantic.ValidationError, root: type[pydantic.BaseModel], origin: str) -> str:
    """Word the first of pydantic's problems with the settings `root` as one message for a user."""
    problems = error.errors()
    # A misspelt key also shows up as a missing one; the misspelling is the cause.
    unknown_keys = [problem for problem in problems if problem["type"] == "extra_forbidden"]
    first = (unknown_keys or problems)[0]
    key = _key_of(root, first)
    if first["type"] == "extra_forbidden":
        name = str(first["loc"][-1])
        hint = suggest(name, key.allowed_names)
        if name in root.model_fields and origin.endswith(".toml"):
            hint = f"{name!r} is a top-level key, which TOML wants above the first [table]."
        return f"{origin}: unknown key {key.dotted!r}. {hint}"
    if first["type"] == "missing":
        return f"{origin}: the key {key.dotted!r} is required."

    where = f"{origin}: {key.dotted}" if key.dotted else origin
    # A value that fits no branch of a union has one problem for each branch.
    same_key = [problem for problem in problems if _key_of(root, problem).dotted == key.dotted]
    for problem in same_key:
        if problem["type"] == "value_error":  # one of our own validators, in its own words
            return f"{where}: {problem['ctx']['error']}"
    if not first["msg"].startswith(_SHOULD_BE):
        return f"{where}: {first['msg']} (got {first['input']!r})."
    wanted = list(dict.fromkeys(problem["msg"].removeprefix(_SHOULD_BE) for problem in same_key))
    if "callable" in wanted:
        wanted.remove("callable")
        wanted.append("a function (in a campaign, 'file.py:function')")
    return f"{where} should be {' or '.join(wanted)}, not {first['input']!r}."


@dataclass(frozen=True)
class _Key:
    """The key in a user's settings at which pydantic found a problem.

    Attributes:
        dotted: Its whole path, such as "splits.early.test.2". A list's items count from 1.
        allowed_names: The keys that the table around it allows.
    """

    dotted: str
    allowed_names: list[str]


def _key_of(root: type[pydantic.BaseModel], problem: Mapping[str, Any]) -> _Key:
    """Find the key that a problem is about, by following its location through the annotations.

    A step of that location is a key, a position in a list, or pydantic's label for the branch of
    a union that it tried. The user wrote no such label, so these are left out.
    """
    steps = problem["loc"]
    ends_in_key = problem["type"] in ("extra_forbidden", "missing")
    annotations: list[Any] = [root]
    path: list[str] = []
    allowed_names: list[str] = []
    for position, step in enumerate(steps):
        kinds = [kind for annotation in annotations for kind in _alternatives(annotation)]
        fields = _fields_of(kinds)
        is_surely_key = step in fields or (ends_in_key and position == len(steps) - 1)
        if len(kinds) > 1 and isinstance(step, str) and not is_surely_key:
            annotations = _branches_labelled(step, kinds)
            continue
        path.append(str(step + 1) if isinstance(step, int) else step)
        allowed_names = list(fields)
        if step in fields:
            annotations = [fields[step]]
        else:  # an item of a list or a dict
            items = _item_types(kinds)
            is_variable_tuple = bool(items) and items[-1] is Ellipsis
            annotations = items[:1] if is_variable_tuple else items[-1:]
    return _Key(".".join(path), allowed_names)


def _is_table(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, pydantic.BaseModel)


def _fields_of(kinds: list[Any]) -> dict[str, Any]:
    """Return the annotation of each key that any of the tables among these types allows."""
    return {
        field.alias or name: field.annotation
        for table in filter(_is_table, kinds)
        for name, field in table.model_fields.items()
    }


def _item_types(kinds: list[Any]) -> list[Any]:
    """List the last two arguments of each container, as `str` and `int` of `dict[str, int]`."""
    return [item for kind in kinds for item in typing.get_args(kind)[-2:]]


def _branches_labelled(label: str, kinds: list[Any]) -> list[Any]:
    """Pick the branches of a union that pydantic's label means, or all if that is unclear."""
    for kind in kinds:
        if _is_table(kind) and kind.__name__ in label:
            return [kind]
    containers = []
    for kind in kinds:
        container_name = getattr(typing.get_origin(kind), "__name__", None)
        if container_name is not None and label.startswith(container_name.lower()):
            containers.append(kind)
    return containers or kinds


def _alternatives(annotation: Any) -> list[Any]:
    """List the types that an annotation allows, with unions taken apart and None left out."""
    origin = typing.get_origin(annotation)
    if origin is typing.Annotated:
        return _alternatives(typing.get_args(annotation)[0])
    if origin in (typing.Union, types.UnionType):
        return [kind for branch in typing.get_args(annotation) for kind in _alternatives(branch)]
    return [] if annotation is type(None) else [annotation]
