"""What a strategy's numbers are: forecasts of returns, a signal, or a portfolio's weights."""

from typing import Final, Literal, get_args

from twopass.contract.options import Options
from twopass.errors import StrategyError, suggest

Output = Literal["forecast", "signal", "weight"]
OUTPUTS: tuple[Output, ...] = get_args(Output)
FORECAST: Final = "forecast"
SIGNAL: Final = "signal"
WEIGHT: Final = "weight"


def declared_output(strategy: Options) -> Output:
    """The output that a strategy's attribute `output` names, or else forecasts."""
    declared = getattr(strategy, "output", FORECAST)
    if not isinstance(declared, str):
        return FORECAST
    if declared in OUTPUTS:
        return declared
    # A strategy that is older than outputs may have an unrelated option of that name.
    if "output" in type(strategy).model_fields:
        return FORECAST
    raise StrategyError(
        f"{type(strategy).__name__} declares the output {declared!r}, which twopass does not "
        f"know. {suggest(declared, OUTPUTS)}"
    )
