"""Building, checking and seeding the scikit-learn objects that the strategy `sklearn` fits."""

import difflib
import importlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

NAMED_LISTS = ("steps", "estimators", "transformers", "transformer_list")


def regressor_from(given: Any) -> Any:
    """An object from an import path, a table with the key `use`, or a list of steps."""
    if isinstance(given, list | tuple):
        given = {"use": "sklearn.pipeline.Pipeline", "steps": given}
    if isinstance(given, Mapping) and "use" not in given:
        raise ValueError(
            f"the table {dict(given)} needs the key 'use', with a class's import path."
        )
    return built({"use": given} if isinstance(given, str | type) else given)


def built(value: Any) -> Any:
    """The value, with each table that has the key `use` turned into the object that it names."""
    if type(value) in (list, tuple):
        return type(value)(map(built, value))
    if not isinstance(value, Mapping):
        return value
    if "use" not in value:
        return {key: built(item) for key, item in value.items()}
    make, arguments = imported(value["use"]), {k: v for k, v in value.items() if k != "use"}
    if inspect.isfunction(make) and not arguments:  # such as a score_func
        return make
    try:
        known = inspect.signature(make).parameters
        for key, item in arguments.items():
            arguments[key] = _named(item) if key in NAMED_LISTS else built(item)
            if type(item) is list and key in known and isinstance(known[key].default, tuple):
                arguments[key] = tuple(arguments[key])  # TOML has no tuples
        return make(**arguments)
    except TypeError as error:
        raise ValueError(f"{value['use']!r} cannot be built: {error}") from None


def imported(path: Any) -> Any:
    """The class or function at an import path, such as "sklearn.linear_model.Ridge"."""
    if not isinstance(path, str):
        return path
    module, _, name = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module or "sklearn"), name)
    except ImportError as error:
        package = (error.name or module).partition(".")[0]
        advice = "scikit-learn comes with the extra 'sklearn'."
        raise ValueError(f"{error}. {advice if package == 'sklearn' else ''}".strip()) from None
    except AttributeError as error:
        raise ValueError(f"{path!r} is no scikit-learn regressor: {error}") from None


def prepared(regressor: Any, parameters: Mapping[str, Any], seed: int) -> Any:
    """A copy with the parameters set, every random part seeded, and one thread for each task."""
    from sklearn.base import clone

    regressor = clone(clone(regressor).set_params(**parameters))
    for part in parts_of(regressor):
        if hasattr(part, "get_params"):
            part.set_params(**_defaults(part, seed))
        elif getattr(part, "random_state", 0) is None and getattr(part, "shuffle", True):
            part.random_state = seed  # a splitter
    return regressor


def check(regressor: Any) -> None:
    """Raise `ValueError` for the mistakes that would otherwise show in a fit, or never."""
    from sklearn.base import clone
    from sklearn.model_selection import ParameterGrid

    is_stacked = any(hasattr(part, "final_estimator") for part in parts_of(regressor))
    if not hasattr(regressor, "predict") and not is_stacked:  # a stack predicts only once fitted
        raise ValueError(f"{regressor!r} is no regressor: it cannot predict.")
    for part in parts_of(regressor):
        _check_names(part)
        for grid in grids_of(part):
            lists = {
                k: [v.rvs(random_state=0)] if hasattr(v, "rvs") else v for k, v in grid.items()
            }
            ParameterGrid(lists)  # it refuses empty lists
            first = clone({key: values[0] for key, values in lists.items()}, safe=False)
            for tried in parts_of(clone(part.estimator).set_params(**first)):
                _check_names(tried)


def weight_keyword(regressor: Any) -> str:
    """The keyword under which `fit` hands weights to the regressor at the end of a nest."""
    if hasattr(regressor, "steps"):
        name, last = regressor.steps[-1]
        if last not in (None, "passthrough"):
            return f"{name}__{weight_keyword(last)}"
    kinds = inspect.signature(regressor.fit).parameters
    if "sample_weight" in kinds:
        return "sample_weight"
    if any(kind.kind is kind.VAR_KEYWORD for kind in kinds.values()):
        inner = getattr(regressor, "estimator", getattr(regressor, "regressor", None))
        if inner is not None:
            return weight_keyword(inner)
        # In scikit-learn, other keywords are only there to be handed on to parts or splitters.
        if _package(regressor) != "sklearn" or hasattr(regressor, "estimators"):
            return "sample_weight"
    raise ValueError(f"{type(regressor).__name__} takes no weights, so weights must be 'equal'.")


def hear_xgboost() -> None:
    """Have XGBoost raise its warnings in this thread, as it does in the one that imported it."""
    with suppress(KeyError, AttributeError):
        library = sys.modules["xgboost.core"]._LIB
        library.XGBRegisterLogCallback(library.callback)


def parts_of(value: Any) -> Iterator[Any]:
    """Every estimator and splitter inside a value, a grid's candidates too."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from parts_of(item)
    elif not isinstance(value, type) and hasattr(value, "get_params"):
        yield value
        yield from parts_of(value.get_params(deep=False))
    elif hasattr(value, "get_n_splits"):
        yield value


def grids_of(estimator: Any) -> list[Mapping[str, Any]]:
    """The grids or distributions that a search tries. Any other estimator has none."""
    grids = getattr(estimator, "param_grid", getattr(estimator, "param_distributions", None))
    return [grids] if isinstance(grids, Mapping) else list(grids or ())


def _named(steps: Any) -> list[tuple[Any, ...]]:
    """A step without a name gets its class's, in lower case, as in `make_pipeline`."""
    named: list[tuple[Any, ...]] = []
    for step in steps:
        if isinstance(step, list | tuple):
            name, part, *rest = step
            is_keyword = isinstance(part, str) and part in ("passthrough", "drop")
            named.append((name, part if is_keyword else regressor_from(part), *rest))
        else:
            name = type(part := regressor_from(step)).__name__.lower()
            named.append((f"{name}-{len(named) + 1}" if name in dict(named) else name, part))
    return named


def _defaults(estimator: Any, seed: int) -> dict[str, Any]:
    given, package = estimator.get_params(deep=False), _package(estimator)
    defaults: dict[str, Any] = {
        key: seed for key, value in given.items() if key.endswith("random_state") and value is None
    }
    # The workers have a core each. To LightGBM even None means all cores.
    if "n_jobs" in given and (given["n_jobs"] or (package == "sklearn")) < 1:
        defaults["n_jobs"] = 1
    if inspect.isfunction(score := given.get("score_func")):
        takes_seed = "random_state" in inspect.signature(score).parameters
        defaults |= {"score_func": partial(score, random_state=seed)} if takes_seed else {}
    if package == "lightgbm":
        if not {"verbose", "verbosity"} & set(given):
            defaults["verbose"] = -1
        if not {"force_col_wise", "force_row_wise"} & set(given):
            defaults["force_col_wise"] = True  # or it chooses by a timing, which may vary
    return defaults


def _check_names(estimator: Any) -> None:
    """LightGBM and XGBoost take any name for a parameter, and ignore those they do not know."""
    if (package := _package(estimator)) not in ("lightgbm", "xgboost"):
        return
    known, is_complete = set(type(estimator)().get_params()), False
    if package == "lightgbm":
        with suppress(AttributeError):
            aliases = importlib.import_module("lightgbm.basic")._ConfigAliases
            known = known.union(*aliases._get_all_param_aliases().values())
            is_complete = True
    for name in sorted(set(estimator.get_params(deep=False)) - known):
        close = difflib.get_close_matches(name, sorted(known), n=1, cutoff=0.85)
        if close or is_complete:
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{type(estimator).__name__} has no parameter {name!r}.{hint}")


def _package(estimator: Any) -> str:
    return type(estimator).__module__.partition(".")[0]
