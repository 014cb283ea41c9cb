"""From what a user writes to score objects: classes, `file.py:Class`, tables of options."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from twopass.contract.scores import Score
from twopass.errors import SettingsError, StrategyError, TwopassError
from twopass.plugins.user_files import is_reference, load_reference, with_files


def resolve_scores(
    given: Sequence[Any] | Mapping[str, Any], folder: Path | None = None
) -> dict[str, Score]:
    """The scores by name. Files are found from `folder`."""
    if isinstance(given, Mapping):
        return {name: _resolve(entry, folder)[1] for name, entry in given.items()}
    scores: dict[str, Score] = {}
    for entry in [given] if isinstance(given, str) else given:
        name, score = _resolve(entry, folder)
        if name in scores:
            raise SettingsError(
                f"Two scores are named {name!r}. Give one another name, as in "
                f'{{ name = "{name}_2", use = ... }}.'
            )
        scores[name] = score
    return scores


def _resolve(entry: Any, folder: Path | None) -> tuple[str, Score]:
    options = dict(entry) if isinstance(entry, Mapping) else {"use": entry}
    if "use" not in options:
        raise SettingsError(f"The score {entry!r} needs the key 'use', such as 'file.py:Class'.")
    use = options.pop("use")
    name = options.pop("name", None)
    if not isinstance(name, str | None):
        raise SettingsError(f"A score's name must be text, not {name!r}.")
    if isinstance(use, Score) and not options:
        return name or _default_name(type(use)), use
    cls = _class_of(use, folder)
    name = name or _default_name(cls)
    try:
        return name, cls(**with_files(cls, options, folder))
    except TwopassError:
        raise
    except Exception as error:
        raise StrategyError(
            f"The score {name!r} cannot be built: {type(error).__name__}: {error}"
        ) from error


def _class_of(use: Any, folder: Path | None) -> type[Score]:
    cls = use
    if isinstance(use, str):
        if not is_reference(use):
            raise SettingsError(f"Name a score as 'file.py:Class', not as {use!r}.")
        cls = load_reference(use, "class", folder)
    if not (isinstance(cls, type) and issubclass(cls, Score)):
        raise StrategyError(f"{use!r} is not a class of scores. Subclass twopass.Score.")
    if cls.__abstractmethods__:
        raise StrategyError(f"The score {cls.__name__} lacks the method measure.")
    return cls


def _default_name(cls: type[Score]) -> str:
    """The name that the class declares; or else `hit_rate` for a class `HitRate`."""
    if "name" in vars(cls):
        return cls.name
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower().strip("_")
