"""The rule that buys the stocks with the highest scores, and sells the lowest short."""

import numpy as np

from twopass.scoring.statistics.ranks import monthly_ranks
from twopass.scoring.trading.settings import Trading

_EDGE = 1e-12  # a stock on the edge of a share goes to the higher side, as in the sorted portfolios


def sorted_weights(
    rule: Trading, scores: np.ndarray, held: np.ndarray, sizes: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """The weights of n stocks, which are sorted within each `group`. Each leg adds up to 1.

    A stock weighs by its size, and a group by the sizes of all its stocks. A stock of size 0 is
    ranked, and not held.
    """
    weights = np.zeros(len(scores))
    total = 0.0
    order = np.argsort(group, kind="stable")
    for members in np.split(order, np.cumsum(np.bincount(group))[:-1]):
        long, short = (leg * sizes[members] for leg in _legs(rule, scores[members], held[members]))
        if long.any() and (short.any() or rule.long_only):
            size = sizes[members].sum()
            weights[members] = size * (long / long.sum() - short / (short.sum() or 1))
            total += size
    return weights / (total or 1)


def _legs(rule: Trading, scores: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which stocks are long, and which short. Ties stay together, and the extremes always enter."""
    nothing = np.zeros(len(scores), dtype=bool)
    if scores.min() == scores.max():
        return nothing, nothing
    places = (monthly_ranks(scores[None])[0] - 0.5) / len(scores) + _EDGE
    enters_long = (places >= 1 - rule.enter) | (scores == scores.max())
    enters_short = (places < rule.enter) | (scores == scores.min())
    exit_share = rule.exit or rule.enter
    long = enters_long | ((held > 0) & (places >= 1 - exit_share))
    if rule.long_only:
        return long, nothing
    short = enters_short | ((held < 0) & (places < exit_share))
    return long & ~enters_short, short & ~enters_long
