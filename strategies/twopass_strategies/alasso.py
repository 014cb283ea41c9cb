"""The adaptive lasso of Zou (2006) as a first pass, which is the paper's main rival.

Its steps are those that `aogl.py` lists, but every column is a group of its own.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

from twopass import PenalisedTwoPass


class ALasso(PenalisedTwoPass):
    """Adaptive lasso: each column enters alone, so a model may admit arbitrage.

    Examples:
        >>> fit = twopass.fit(panel, ALasso())
    """

    name: ClassVar[str] = "alasso"
    groups: Literal["no-arbitrage", "single"] | Callable[..., Any] = "single"
