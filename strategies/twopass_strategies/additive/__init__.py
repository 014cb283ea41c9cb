"""The strategy `additive`: a curve for each characteristic, and a surface for some pairs."""

from twopass_strategies.additive.strategy import Additive

__all__ = ["Additive"]
