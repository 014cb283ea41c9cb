"""The paper's model with a constant nu and a moving lambda.

The first pass is OLS on a constant and the factors, as in `time-invariant`. Only the factors'
expected returns move, with the instruments that an adaptive lasso selects.
"""

from typing import ClassVar

from twopass import TwoPass


class Hybrid(TwoPass):
    """Constant loadings, with premia that move with the instruments.

    Examples:
        >>> fit = twopass.fit(panel, Hybrid(shrinkage=0.5))
    """

    name: ClassVar[str] = "hybrid"
    conditional: bool = False
