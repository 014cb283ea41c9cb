"""A pooled strategy: one ridge regression of all returns on the characteristics."""

import numpy as np

import twopass


class PooledRidge(twopass.PooledStrategy):
    penalty: float = 0.1

    def fit(self, block):
        x = block.rows.characteristics
        y = block.rows.returns
        centred = x - x.mean(axis=0)
        gram = centred.T @ centred / len(y) + self.penalty * np.eye(x.shape[1])
        slopes = np.linalg.solve(gram, centred.T @ y / len(y))
        return {"slopes": slopes, "intercept": y.mean() - x.mean(axis=0) @ slopes}

    def forecast(self, month, fitted):
        return fitted["intercept"] + month.characteristics @ fitted["slopes"]
