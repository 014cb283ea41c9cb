"""What a campaign names in the user's own files: classes, functions and data."""

import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from twopass.contract.inputs import as_paths
from twopass.contract.options import Options
from twopass.errors import SettingsError, StrategyError, TwopassError, suggest
from twopass.plugins.local_modules import PluginFolder


def is_reference(text: str) -> bool:
    """Return whether the text has the form `file.py:name`."""
    return text.rpartition(":")[0].endswith(".py")


def load_reference(reference: str, kind: str, folder: Path | None) -> Any:
    """Return what `file.py:name` means. `kind`, "class" or "function", is for the message."""
    file, _, name = reference.rpartition(":")
    module = _load_file(as_paths(file, folder))
    if not hasattr(module, name):
        wanted = type if kind == "class" else types.FunctionType
        known = [key for key, value in vars(module).items() if isinstance(value, wanted)]
        raise SettingsError(f"{file} has no {kind} {name!r}. {suggest(name, known)}")
    return getattr(module, name)


def with_files(
    cls: type[Options], options: Mapping[str, Any], folder: Path | None
) -> dict[str, Any]:
    """Return the options, with text turned into the function or the path that it names."""
    found = dict(options)
    for key, value in options.items():
        if cls._holds_paths(key):
            found[key] = as_paths(value, folder)
        elif isinstance(value, str) and cls._accepts(key, Callable) and is_reference(value):
            found[key] = load_reference(value, "function", folder)
    return found


def _load_file(path: Path) -> types.ModuleType:
    if not path.is_file():
        raise SettingsError(f"There is no file {path}.")
    try:
        return PluginFolder(path.parent).run(path)
    except TwopassError as error:
        raise StrategyError(f"{path} cannot be loaded: {error}") from error
    except (Exception, SystemExit) as error:
        raise StrategyError(f"{path} cannot be loaded: {type(error).__name__}: {error}") from error
