"""The public interface against its stored list. `python -m tests.test_interface` adds to it."""

import dataclasses
import enum
import inspect
import re
import typing

import pydantic
from typer.main import get_command

import twopass
import twopass_strategies
from tests.helpers import FIXTURES
from twopass.cli import app
from twopass.sources import TEMPLATE_KINDS
from twopass.sources.recipe.keys import Recipe
from twopass.workflows.campaign import Campaign

STORED = FIXTURES / "interface.txt"


def parameters(name, function):
    yield name
    for position, (key, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if key != "self":
            place = (
                "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"position {position}"
            )
            default = (
                "required" if parameter.default is parameter.empty else f"= {parameter.default!r}"
            )
            yield f"{name}({key}): {place}, {default}"


def parts_of(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from parts_of(argument)


def keys(name, model, nested=True):
    for key, field in model.model_fields.items():
        default = "required" if field.is_required() else f"= {field.default!r}"
        yield f"{name}.{key}" + (
            ""
            if isinstance(field.default, pydantic.BaseModel) or field.default_factory
            else f": {default}"
        )
        for part in parts_of(field.annotation):
            if typing.get_origin(part) is typing.Literal:
                yield from (f"{name}.{key} takes {value!r}" for value in typing.get_args(part))
            elif nested and inspect.isclass(part) and issubclass(part, pydantic.BaseModel):
                yield from keys(f"{name}.{key}[{part.__name__}]", part)


def members(name, cls):
    yield name
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
        return
    if issubclass(cls, pydantic.BaseModel):
        yield from keys(name, cls, nested=False)
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(cls))
    yield from (
        f"{name} is a {base.__name__}"
        for base in cls.__mro__[1:-1]
        if base.__name__ in twopass.__all__
    )
    for key, member in vars(cls).items():
        if not key.startswith(("_", "model_")):
            yield from (
                parameters(f"{name}.{key}", member)
                if inspect.isfunction(member)
                else [f"{name}.{key}"]
            )


def interface():
    for module in (twopass, twopass.plots, twopass_strategies):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            if inspect.isfunction(value):
                yield from parameters(name, value)
            else:
                yield from members(name, value) if inspect.isclass(value) else [name]
    root = get_command(app)
    for name, command in {"": root, **root.commands}.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield " ".join(
                    f"$ twopass {name} {flag}{' (required)' * parameter.required}".split()
                )
    yield from (f"$ twopass import --template {kind}" for kind in TEMPLATE_KINDS)
    yield from keys("campaign", Campaign)
    yield from keys("recipe", Recipe)


def test_nothing_is_gone_or_changed_and_nothing_is_unlisted():
    stored, found = set(STORED.read_text().splitlines()), set(interface())
    # What was required may become optional.
    relaxed = {re.sub(r"(?<=[,:] )= .*", "required", line) for line in found}
    relaxed |= {f"{line} (required)" for line in found}
    assert sorted(stored - found - relaxed) == [], "these lines are breaks"
    assert sorted(found - stored) == [], "list these: python -m tests.test_interface"


def test_public_names_are_documented_and_options_are_keyword_only():
    for module in (twopass, twopass.plots, twopass_strategies):
        for name in set(module.__all__) - {"__version__", "Arrays"}:
            value = getattr(module, name)
            assert value.__doc__, name
            for parameter in (
                inspect.signature(value).parameters.values() if inspect.isfunction(value) else ()
            ):
                is_option = parameter.default is not parameter.empty and parameter.name != "factors"
                assert not is_option or parameter.kind is parameter.KEYWORD_ONLY, name


if __name__ == "__main__":
    earlier = STORED.read_text().splitlines() if STORED.exists() else []
    STORED.write_text("\n".join(sorted({*earlier, *interface()})) + "\n")
