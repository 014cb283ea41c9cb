"""A per-asset strategy: each stock's own mean return, shrunk toward the mean of all."""

import numpy as np

import twopass


class OwnMean(twopass.PerAssetStrategy):
    shrinkage: float = 0.8

    def fit(self, block, shared):
        return {"mean": np.nanmean(block.returns, axis=0)}

    def rounds(self):
        def sums(block, fitted, shared):
            return {"total": fitted["mean"].sum(), "count": len(block.assets)}

        def finish(totals, shared):
            return {"grand_mean": totals["total"] / totals["count"]}

        return [twopass.Round(sums=sums, finish=finish)]

    def forecast(self, month, fitted, shared):
        return (1 - self.shrinkage) * fitted["mean"] + self.shrinkage * shared["grand_mean"]
