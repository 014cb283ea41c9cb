# The public names. `__init__.py` reads this list, and loads each name on first use.

from .additive import Additive
from .alasso import ALasso
from .aogl import AOGL
from .combination import Combination
from .fama_macbeth import FamaMacBeth
from .from_file import FromFile
from .gos import GOS
from .hierarchical import Hierarchical
from .historical_mean import HistoricalMean
from .hybrid import Hybrid
from .ipca import IPCA
from .ogl import OGL
from .rolling_beta import RollingBeta
from .scikit_learn import ScikitLearn
from .time_invariant import TimeInvariant
from .tuned import Tuned

__all__ = [
    "AOGL",
    "GOS",
    "IPCA",
    "OGL",
    "ALasso",
    "Additive",
    "Combination",
    "FamaMacBeth",
    "FromFile",
    "Hierarchical",
    "HistoricalMean",
    "Hybrid",
    "RollingBeta",
    "ScikitLearn",
    "TimeInvariant",
    "Tuned",
]
