"""The overlap group lasso of Jacob, Obozinski and Vert (2009) as a first pass.

Its steps and its groups are those that `aogl.py` lists, but the groups' weights do not depend on
the data.
"""

from typing import ClassVar

from pydantic import Field

from twopass import PenalisedTwoPass


class OGL(PenalisedTwoPass):
    """Overlap group lasso, not adaptive: a group's weight is the square root of its size.

    Examples:
        >>> fit = twopass.fit(panel, OGL())
    """

    name: ClassVar[str] = "ogl"
    gamma: float = Field(default=0.0, ge=0, allow_inf_nan=False)
    size_exponent: float = Field(default=0.5, allow_inf_nan=False)
