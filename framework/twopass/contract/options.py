"""How the options of a strategy or a score are declared, with messages for the usual mistakes."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

import pydantic

from twopass.contract.inputs import as_paths
from twopass.contract.pydantic_internals import ModelMetaclass, build_model_class
from twopass.errors import StrategyError
from twopass.settings import Settings

DECLARE_OPTIONS = "Declare each option as an annotated class attribute, as in `window: int = 60`."
_MISSING_ANNOTATION_CODES = ("model-field-missing-annotation", "model-field-overridden")


class _OptionsType(ModelMetaclass):
    """The metaclass of options. It explains an option that lacks its annotation."""

    def __new__(
        cls, name: str, bases: tuple[type, ...], members: dict[str, Any], **keywords: Any
    ) -> Any:
        caller = inspect.currentframe().f_back  # type: ignore[union-attr]
        local_names = {}
        if caller and caller.f_locals is not caller.f_globals:
            local_names = dict(caller.f_locals)
        try:
            return build_model_class(cls, name, bases, members, keywords, local_names)
        except pydantic.PydanticUserError as error:
            if error.code not in _MISSING_ANNOTATION_CODES:
                raise
            problem = error.message.split(". ")[0]
        raise StrategyError(
            f"{name} has an option without a type annotation. {problem}. {DECLARE_OPTIONS} "
            "A constant takes `typing.ClassVar`."
        )


class Options(Settings, metaclass=_OptionsType):
    """The base of the classes that authors write, such as strategies and scores.

    Their options are checked and frozen, and their paths mean the same on every worker.
    """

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
        label = type(self).__name__
        caller = inspect.currentframe().f_back  # type: ignore[union-attr]
        if caller and caller.f_code.co_name in ("__init__", "model_post_init"):
            raise StrategyError(
                f"{label}.{caller.f_code.co_name} cannot set self.{name}: {label} is frozen, and "
                f"needs no __init__. {DECLARE_OPTIONS}"
            )
        raise StrategyError(f"{label} cannot set self.{name}. Return what it learns instead.")
