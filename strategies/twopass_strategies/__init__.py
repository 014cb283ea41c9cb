"""The strategies that come with twopass. They use its public interface only."""

from twopass_strategies.alasso import ALasso
from twopass_strategies.aogl import AOGL
from twopass_strategies.combination import Combination
from twopass_strategies.fama_macbeth import FamaMacBeth
from twopass_strategies.gos import GOS
from twopass_strategies.historical_mean import HistoricalMean
from twopass_strategies.hybrid import Hybrid
from twopass_strategies.ogl import OGL
from twopass_strategies.scikit_learn import ScikitLearn
from twopass_strategies.time_invariant import TimeInvariant

__all__ = [
    "AOGL",
    "GOS",
    "OGL",
    "ALasso",
    "Combination",
    "FamaMacBeth",
    "HistoricalMean",
    "Hybrid",
    "ScikitLearn",
    "TimeInvariant",
]
