"""When two strategies certainly have the same first pass, so that one can serve both.

Both lists name what is known to play no part in the first pass. So an option or a method that is
added later keeps strategies apart until it is listed here.
"""

import inspect

from twopass.contract.strategies import PerAssetStrategy

_LATER_OPTIONS = {
    "factor_means",
    "factor_criterion",
    "shrinkage",
    "floor",
    "forecast_from",
    "extrapolate",
    "clip_instruments",  # it clips to the training window's range, and so only in later months
}
_UNRELATED_METHODS = {
    "rounds",
    "diagnostic_rounds",
    "can_forecast",
    "forecast",
    "forecast_terms",
    "offered_tables",
    "check_against_model",
    "count_latent_factors",
    "nests",
    "advice_on_wild_forecasts",
    "relative_effort",
    # pydantic writes these anew for each class.
    "__hash__",
    "__signature__",
}


def first_pass_identity(strategy: PerAssetStrategy, base: type[PerAssetStrategy]) -> object:
    """Return a plain `base` with the strategy's first pass, or the strategy if that is in doubt.

    It is in doubt if the strategy's class overrides any method of `base` that is not listed above.
    Otherwise the first pass runs the code of `base` alone, which reads no option of a subclass.
    """
    for name, method in inspect.getmembers_static(base, inspect.isroutine):
        if name not in _UNRELATED_METHODS and inspect.getattr_static(strategy, name) is not method:
            return strategy
    names = [name for name in base.model_fields if name not in _LATER_OPTIONS]
    return base.model_construct(**{name: getattr(strategy, name) for name in names})
