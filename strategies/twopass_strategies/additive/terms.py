"""A fit's coefficients as centred terms: the curves, and surfaces that hold no part of a curve."""

import numpy as np

from twopass import Arrays
from twopass_strategies.additive.design import COARSE_KNOTS, N_COARSE_RAMPS, Design, ramps
from twopass_strategies.additive.products import Products


class Centring:
    """Splits a fit into terms, given how the ranks were distributed in the training window.

    A curve has a mean of zero. A surface has a mean of zero along either characteristic, whatever
    the rank of the other; what it had of each is moved to that characteristic's curve.
    """

    def __init__(self, design: Design, products: Products) -> None:
        self._design = design
        self._products = products
        self._means = products.column_sums / products.counts.sum()
        self._ramp_means = self._by_curve(self._means)
        # (n_ramps, 4): the coarse ramps as combinations of a curve's ramps.
        self._coarse = np.diff(ramps(design.knots, COARSE_KNOTS).T, axis=0)
        self._coarse_means = self._ramp_means @ self._coarse

    def curves(self, coefficients: np.ndarray) -> np.ndarray:
        """The curves at their knots, (q, n_knots, ...), from coefficients of (p, ...)."""
        knots = self._design.knots
        centred = ramps(knots, knots) - self._ramp_means[:, :, None]
        return np.asarray(np.einsum("jrk,jr...->jk...", centred, self._steps(coefficients)))

    def surfaces(self, coefficients: np.ndarray) -> np.ndarray:
        """The surfaces at their knots, (P, 5, 5)."""
        centred = ramps(COARSE_KNOTS, COARSE_KNOTS) - self._coarse_means[:, :, None]
        first, second = self._design.pairs.T
        return np.asarray(centred[first].mT @ self._by_pair(coefficients) @ centred[second])

    def surface_means(self, coefficients: np.ndarray) -> np.ndarray:
        """Each surface's training mean, (P,), which is zero if its two ranks are independent."""
        first, second = self._coarse_means[self._design.pairs.T]
        covariances = self._by_pair(self._means) - first[:, :, None] * second[:, None, :]
        return np.asarray(np.einsum("pab,pab->p", self._by_pair(coefficients), covariances))

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        """Each term's covariance with the fitted values within months, over their variance.

        The curves come first, and then the pairs. The shares add up to 1, unless nothing varies.
        """
        with_fit = self._products.gram @ coefficients
        with_curves = self._by_curve(with_fit)
        of_curves = np.einsum("jr,jr->j", self._steps(coefficients), with_curves)
        of_pairs = np.einsum("pab,pab->p", self._by_pair(coefficients), self._by_pair(with_fit))
        for side, moved in zip(self._design.pairs.T, self._moved(coefficients), strict=True):
            of_pairs -= np.einsum("pr,pr->p", moved, with_curves[side])
        return np.concatenate([of_curves, of_pairs]) / (coefficients @ with_fit or np.inf)

    def _steps(self, coefficients: np.ndarray) -> np.ndarray:
        """The centred curves' coefficients, (q, n_ramps, ...)."""
        steps = self._by_curve(coefficients).copy()
        for side, moved in zip(self._design.pairs.T, self._moved(coefficients), strict=True):
            for characteristic, part in zip(side, moved, strict=True):
                steps[characteristic] += part
        return steps

    def _moved(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """What each pair gives to its first curve and to its second, each (P, n_ramps, ...)."""
        first, second = self._coarse_means[self._design.pairs.T]
        products = self._by_pair(coefficients)
        along = [
            np.einsum("pab...,pb->pa...", products, second),
            np.einsum("pab...,pa->pb...", products, first),
        ]
        return [np.einsum("ra,pa...->pr...", self._coarse, part) for part in along]

    def _by_curve(self, values: np.ndarray) -> np.ndarray:
        design = self._design
        shape = design.n_characteristics, design.n_ramps, *values.shape[1:]
        return values[: design.n_curve_columns].reshape(shape)

    def _by_pair(self, values: np.ndarray) -> np.ndarray:
        shape = len(self._design.pairs), N_COARSE_RAMPS, N_COARSE_RAMPS, *values.shape[1:]
        return values[self._design.n_curve_columns :].reshape(shape)


def term_values(fitted: Arrays, ranks: np.ndarray) -> np.ndarray:
    """Each curve's and then each surface's value for n assets, (q + P, n), from their ranks."""
    curves = fitted["curves"]
    left, weight = _between(ranks, fitted["knots"])
    curve = np.arange(len(curves))[:, None]
    of_curves = (1 - weight) * curves[curve, left] + weight * curves[curve, left + 1]

    surfaces = fitted["surfaces"]
    (row, column), (down, across) = _between(ranks[fitted["pairs"].T], COARSE_KNOTS)
    pair = np.arange(len(surfaces))[:, None]
    upper, lower = (
        (1 - across) * surfaces[pair, own, column] + across * surfaces[pair, own, column + 1]
        for own in (row, row + 1)
    )
    return np.vstack([of_curves, (1 - down) * upper + down * lower])


def _between(ranks: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knot below each rank, and how far the rank lies on the way to the next."""
    left = np.searchsorted(knots[1:-1], ranks)
    return left, (ranks - knots[left]) / np.diff(knots)[left]
