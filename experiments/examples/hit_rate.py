import numpy as np

import twopass


class HitRate(twopass.Score):
    """The share of stocks that land on the forecast side of the month's median."""

    columns = {"hit_rate": "ratio"}
    better = "higher"  # asks for the verdict's tests

    def measure(self, month):
        forecast = np.sign(month.forecast - np.median(month.forecast))
        outcome = np.sign(month.returns - np.median(month.returns))
        # A forecast at the median takes no side, and counts as half a hit.
        return np.mean((1 + forecast * outcome) / 2)
