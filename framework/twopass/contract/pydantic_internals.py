"""All that options and the keys of fits need of pydantic's private names.

Each use says what happens if a later pydantic drops the name. None can make two keys equal.
"""

import dataclasses
import inspect
import types
from typing import TYPE_CHECKING, Any

import pydantic

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass as ModelMetaclass
else:
    ModelMetaclass = type(pydantic.BaseModel)

_RESET_NAMESPACE = "__pydantic_reset_parent_namespace__"
_TAKES_A_NAMESPACE = (
    _RESET_NAMESPACE in inspect.signature(ModelMetaclass.__new__).parameters
    and hasattr(pydantic.BaseModel, "__pydantic_parent_namespace__")
    and hasattr(pydantic.BaseModel, "__pydantic_complete__")
)
_BUILT_FROM_DECLARATIONS = {"__signature__", "model_fields", "model_computed_fields"}


def build_model_class(
    metaclass: type,
    name: str,
    bases: tuple[type, ...],
    members: dict[str, Any],
    keywords: dict[str, Any],
    local_names: dict[str, Any],
) -> Any:
    """Build a model class, whose annotations may use the names around its `class` statement.

    Pydantic looks for those in its caller's frame, which under another metaclass is the wrong one.
    Without the private names, an annotation in text that uses a local name gets pydantic's error.
    """
    if not _TAKES_A_NAMESPACE:
        return ModelMetaclass.__new__(metaclass, name, bases, members, **keywords)
    if local_names:
        members["__pydantic_parent_namespace__"] = local_names
    keywords = {**keywords, _RESET_NAMESPACE: False}
    built: Any = ModelMetaclass.__new__(metaclass, name, bases, members, **keywords)
    if built.__pydantic_complete__:  # the local variables are not to travel with the class
        built.__pydantic_parent_namespace__ = None
    return built


def state_of(model: pydantic.BaseModel) -> list[Any]:
    """Return all that an instance holds, but for the record of which options were given.

    If that record is renamed it counts too, which at worst costs a refit.
    """
    state: Any = object.__getstate__(model)
    fields, slots = state
    slots.pop("__pydantic_fields_set__", None)
    return [fields, slots]


def declared_members(cls: type[pydantic.BaseModel], members: dict[str, Any]) -> dict[str, Any]:
    """Return a model class's members as its author declared them, without pydantic's machinery.

    Machinery under a new name counts like any member, which at worst costs a refit. If the record
    of validators goes, this raises, and the strategy is refitted in every run.
    """
    declared = {
        name: member
        for name, member in members.items()
        if isinstance(member, types.FunctionType | classmethod)
        or not (name.startswith("__pydantic") or name in _BUILT_FROM_DECLARATIONS)
    }
    for name, field in cls.model_fields.items():
        declared[f"field {name}"] = (
            field.annotation,
            field.metadata,
            field.default,
            field.default_factory,
            field.validate_default,
            field.validation_alias,
            field.serialization_alias,
            field.exclude,
        )
    decorators = cls.__pydantic_decorators__
    for kind in dataclasses.fields(decorators):
        for name, decorator in getattr(decorators, kind.name).items():
            declared[f"decorator {name}"] = decorator.info
    return declared
