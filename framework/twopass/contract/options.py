"""How a strategy's options are declared, with messages for the usual mistakes."""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import pydantic

from twopass.contract.inputs import as_paths
from twopass.errors import StrategyError
from twopass.settings import Settings

DECLARE_OPTIONS = "Declare each option as an annotated class attribute, as in `window: int = 60`."


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(pydantic.BaseModel)


class _OptionsType(ModelMetaclass):
    def __new__(
        cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any
    ) -> Any:
        # Pydantic resolves annotations in its caller's frame, which would now be this one.
        caller = inspect.currentframe().f_back  # type: ignore[union-attr]
        if caller and caller.f_locals is not caller.f_globals:
            namespace["__pydantic_parent_namespace__"] = dict(caller.f_locals)
        options["__pydantic_reset_parent_namespace__"] = False
        try:
            built: Any = super().__new__(cls, name, bases, namespace, **options)
            if built.__pydantic_complete__:  # the caller's variables are not to travel with it
                built.__pydantic_parent_namespace__ = None
            return built
        except pydantic.PydanticUserError as error:
            if error.code not in ("model-field-missing-annotation", "model-field-overridden"):
                raise
            problem = error.message.split(". ")[0]
        raise StrategyError(
            f"{name} has an option without a type annotation. {problem}. {DECLARE_OPTIONS} "
            "A constant takes `typing.ClassVar`."
        )


class Options(Settings, metaclass=_OptionsType):
    """Frozen, checked options, whose paths mean the same on every worker."""

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _with_absolute_paths(cls, options: Any, validate: Any) -> Self:
        if not isinstance(options, Mapping):
            return validate(options)
        paths = {
            key: as_paths(value, None) for key, value in options.items() if cls._holds_paths(key)
        }
        built = validate({**options, **paths})
        for key, path in paths.items():
            # Pydantic rebuilds each path as a local one, which a URL does not survive.
            if "://" in str(path):
                vars(built)[key] = path
        return built

    def __setattr__(self, name: str, value: Any) -> None:
        # State on self would outlive its window, and carry later months into earlier forecasts.
        caller = inspect.currentframe().f_back  # type: ignore[union-attr]
        if caller and caller.f_code.co_name in ("__init__", "model_post_init"):
            raise StrategyError(
                f"{type(self).__name__}.{caller.f_code.co_name} cannot set self.{name}: a strategy "
                f"is frozen, and needs no __init__. {DECLARE_OPTIONS}"
            )
        raise StrategyError(f"A strategy cannot set self.{name}. Return what it learns instead.")
