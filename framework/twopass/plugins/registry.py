"""From what a user writes to strategy objects: names, `file.py:Class`, tables of options."""

import importlib.metadata
import inspect
import math
import re
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import pandas as pd

from twopass.contract.options import DECLARE_OPTIONS, Options
from twopass.contract.strategies import (
    DerivedStrategy,
    OutsideStrategy,
    PerAssetStrategy,
    PooledStrategy,
    Strategy,
    TuningStrategy,
)
from twopass.errors import SettingsError, StrategyError, TwopassError, suggest
from twopass.plugins.sweeps import grid_points, options_of, with_value
from twopass.plugins.user_files import is_reference, load_reference, with_files
from twopass.storage import redacted

ENTRY_POINT_GROUP = "twopass.strategies"
KINDS = {
    PerAssetStrategy: "per asset",
    PooledStrategy: "pooled",
    DerivedStrategy: "derived",
    TuningStrategy: "tuning",
    OutsideStrategy: "outside",
}

StrategyLike = str | Strategy | type[Strategy] | Mapping[str, Any]
Strategies = StrategyLike | Sequence[StrategyLike] | Mapping[str, StrategyLike]

# The campaign's folder while a strategy is being built, for the strategies that it holds.
_folder: ContextVar[Path | None] = ContextVar("folder", default=None)
_built_in: dict[str, type[Strategy]] = {}  # listing the entry points reads every package's metadata


def list_strategies() -> pd.DataFrame:
    """The installed strategies, with the columns name, kind, package and description.

    One that cannot be loaded has the kind "broken", and the reason as its description.

    Examples:
        >>> "aogl" in list(list_strategies()["name"])
        True
    """
    rows = []
    for entry in _entry_points():
        package = entry.dist.name if entry.dist else ""
        try:
            cls = _load_entry(entry)
        except TwopassError as error:
            rows.append((entry.name, "broken", package, str(error)))
        else:
            summary = (inspect.getdoc(cls) or "").partition("\n")[0] if cls.__doc__ else ""
            rows.append((entry.name, kind_of(cls), package, summary))
    return pd.DataFrame(rows, columns=["name", "kind", "package", "description"])


def kind_of(cls: type[Strategy]) -> str:
    """The word for a strategy's base class, such as "pooled"."""
    return next(kind for base, kind in KINDS.items() if issubclass(cls, base))


def resolve(given: StrategyLike, folder: Path | None = None) -> tuple[str, Strategy]:
    """The name and the object of the strategy that a user wrote. Files are found from `folder`."""
    folder = folder or _folder.get()
    if isinstance(given, Strategy):
        return default_name(_checked(type(given), type(given).__name__)), _initialised(given)
    options: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"use": given}
    name = options.pop("name", None)
    use = options.pop("use", name)
    if not isinstance(name, str | None):
        raise SettingsError(f"A strategy's name must be text, not {name!r}.")
    if use is None:
        raise SettingsError(f"The strategy {given!r} needs the key 'use' or 'name'.")
    if isinstance(use, Strategy) and not options:
        return name or default_name(type(use)), _initialised(use)
    cls = _find(use, folder) if isinstance(use, str) else _checked(use, repr(use))
    if name is None:
        name = use if isinstance(use, str) and ":" not in use else default_name(cls)
    outer = _folder.set(folder)
    try:
        return name, _initialised(cls(**with_files(cls, options, folder)))
    except StrategyError:
        raise
    except SettingsError as error:
        problem = str(error).removeprefix(cls.__name__).lstrip(": ")
        raise SettingsError(f"Strategy {name!r}: {problem}") from None
    except Exception as error:
        hint = ""
        if cls.__init__ is not Strategy.__init__:
            hint = f". Its own __init__ failed, and a strategy needs none. {DECLARE_OPTIONS}"
        raise StrategyError(
            f"Strategy {name!r} cannot be built: {type(error).__name__}: {error}{hint}"
        ) from error
    finally:
        _folder.reset(outer)


def sweep(strategy: StrategyLike, grid: Mapping[str, Any] | None) -> dict[str, Strategy]:
    """A named strategy for each point of a grid of options, ready for `backtest`.

    Args:
        strategy: A name, an object, "file.py:Class", or a dict of options with the key "use".
        grid: A list of values for each option. A key such as "parameters.max_depth" reaches
            inside an option. With None, the strategy comes back alone.

    Examples:
        >>> list(sweep("aogl", {"criterion": ["aic", "bic"]}))
        ['aogl(criterion=aic)', 'aogl(criterion=bic)']
    """
    return _swept(strategy, grid, None)[1]


def resolve_all(
    given: Strategies, folder: Path | None = None
) -> tuple[dict[str, Strategy], dict[str, list[str]]]:
    """The strategies by name, and the names that each sweep was spelt out into."""
    entries: list[tuple[str | None, Any]]
    if isinstance(given, Mapping) and "use" not in given and "name" not in given:
        entries = list(given.items())
    elif isinstance(given, str | Strategy | type | Mapping):
        entries = [(None, given)]
    else:
        entries = [(None, value) for value in given]
    strategies: dict[str, Strategy] = {}
    sweeps: dict[str, list[str]] = {}
    for own_name, entry in entries:
        if _is_sweep(entry, folder):
            table = {key: value for key, value in entry.items() if key != "sweep"}
            if own_name is not None:
                table = {"use": table.get("name")} | table | {"name": own_name}
            stem, found = _swept(table, entry["sweep"], folder)
            sweeps.setdefault(stem, []).extend(found)
        else:
            name, strategy = resolve(entry, folder)
            found = {name if own_name is None else own_name: strategy}
        for name in found.keys() & strategies.keys():
            raise SettingsError(
                f"Two strategies are named {name!r}. Give one another name, as in "
                f'{{ name = "{name}-2", use = ... }}.'
            )
        strategies |= found
    return strategies, sweeps


def _is_sweep(entry: Any, folder: Path | None) -> bool:
    """Whether the entry has the key "sweep", and that is no option of its strategy."""
    if not isinstance(entry, Mapping) or "sweep" not in entry:
        return False
    use = entry.get("use", entry.get("name"))
    found = _find(use, folder) if isinstance(use, str) else use
    cls = found if isinstance(found, type) else type(found)
    return "sweep" not in getattr(cls, "model_fields", ())


def _swept(given: StrategyLike, grid: Any, folder: Path | None) -> tuple[str, dict[str, Strategy]]:
    """The sweep's name, and a named strategy for each point of its grid."""
    if grid is None:
        name, strategy = resolve(given, folder)
        return name, {name: strategy}
    table = dict(given) if isinstance(given, Mapping) else {"use": given}
    if isinstance(built := table.get("use"), Strategy):
        table = options_of(built) | table | {"use": type(built)}
    found = {}
    for label, point in grid_points(grid):
        changed = table
        for key, value in point.items():
            if len(key) > 1 and key[0] not in changed:  # it reaches inside an option's default
                changed = changed | {key[0]: getattr(resolve(table, folder)[1], key[0], None)}
            changed = with_value(changed, key, value)
        name, strategy = resolve(changed, folder)
        found[f"{name}({label})"] = strategy
    return name, found


def _initialised(strategy: Strategy) -> Strategy:
    """The strategy, unless an __init__ of its own has left its options unset."""
    if not hasattr(strategy, "model_fields_set"):
        raise StrategyError(
            f"{type(strategy).__name__}.__init__ does not call super().__init__(**options), and a "
            f"strategy needs no __init__ at all. {DECLARE_OPTIONS}"
        )
    return strategy


def describe(strategy: Strategy) -> dict[str, Any]:
    """A strategy's class, kind, options and dimensions, as JSON."""
    cls = type(strategy)
    return {
        "class": cls.__qualname__,
        "kind": kind_of(cls),
        "options": describe_options(strategy),
        "dimensions": _as_json(cls.dimensions),
    }


def describe_options(holder: Options) -> dict[str, Any]:
    """The options of a strategy or a score, as JSON."""
    return dict(_as_json(options_of(holder)))


def _as_json(value: Any) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, Path):
        return redacted(str(value))
    if isinstance(value, Strategy):
        return describe(value)
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(value))


def default_name(cls: type[Strategy]) -> str:
    """The name that the class itself declares, or else the class's name."""
    return str(vars(cls).get("name", cls.__name__))


def _entry_points() -> list[importlib.metadata.EntryPoint]:
    entries = importlib.metadata.entry_points(group=ENTRY_POINT_GROUP)
    # Ours come first, so that another package cannot take over a published name.
    return sorted(entries, key=lambda e: (not e.module.startswith("twopass_strategies."), e.name))


def _find(use: str, folder: Path | None) -> type[Strategy]:
    if is_reference(use):
        return _checked(load_reference(use, "class", folder), use)
    if use.endswith(".py"):
        raise SettingsError(f"Name the class too, as in '{use}:MyStrategy'.")
    if use in _built_in:
        return _built_in[use]
    entries = _entry_points()
    for entry in entries:
        if entry.name == use and entry.module.startswith("twopass_strategies."):
            return _built_in.setdefault(use, _load_entry(entry))
        if entry.name == use:
            return _load_entry(entry)
    raise SettingsError(f"There is no strategy {use!r}. {suggest(use, (e.name for e in entries))}")


def _load_entry(entry: importlib.metadata.EntryPoint) -> type[Strategy]:
    try:
        loaded = entry.load()
    except (Exception, SystemExit) as error:
        raise StrategyError(
            f"{entry.value} cannot be loaded: {type(error).__name__}: {error}"
        ) from error
    return _checked(loaded, entry.value)


def _checked(cls: Any, label: str) -> type[Strategy]:
    if not (isinstance(cls, type) and issubclass(cls, Strategy) and issubclass(cls, tuple(KINDS))):
        raise StrategyError(
            f"{label} is not a strategy. Subclass twopass.PerAssetStrategy, "
            "twopass.PooledStrategy, twopass.DerivedStrategy or another of their kin."
        )
    if missing := sorted(getattr(cls, "__abstractmethods__", ())):
        hint = ""
        if "fit" in missing and issubclass(cls, PooledStrategy) and "shared_sums" in vars(cls):
            hint = " With shared sums, its one line is: return self.shared_sums().fit(block)"
        raise StrategyError(f"{label} lacks the method {' and the method '.join(missing)}.{hint}")
    return cls
