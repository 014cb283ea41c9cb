"""The same ridge regression, from cross products that all refits share."""

import numpy as np

import twopass


class SummedRidge(twopass.PooledStrategy):
    penalty: float = 0.1

    def shared_sums(self):
        return twopass.SharedSums(sums=self.cross_products, finish=self.solve, grain="year")

    def cross_products(self, block):
        x = np.column_stack([np.ones(len(block.rows)), block.rows.characteristics])
        return {"xx": x.T @ x, "xy": x.T @ block.rows.returns}

    def solve(self, window, spans):
        total = spans.total()
        ridge = self.penalty * total["xx"][0, 0] * np.eye(len(total["xx"]))
        ridge[0, 0] = 0  # the intercept is not shrunk
        return {"coefficients": np.linalg.solve(total["xx"] + ridge, total["xy"])}

    def fit(self, block):
        return self.shared_sums().fit(block)

    def forecast(self, month, fitted):
        return fitted["coefficients"][0] + month.characteristics @ fitted["coefficients"][1:]
