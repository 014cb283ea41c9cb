"""`additive` as its manual defines it: values at knots, all rows at once, and no sums."""

from itertools import combinations

import numpy as np
from scipy.stats import norm

FINE = np.array([0, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98, 1])
COARSE = np.array([0, 0.1, 0.5, 0.9, 1])
PENALTIES = [10 ** (half / 2) for half in range(1, 15)]


def tents(u, knots):
    return np.column_stack([np.interp(u, knots, row) for row in np.eye(len(knots))])


def cells(u, j, k):
    first, second = tents(u[:, j], COARSE), tents(u[:, k], COARSE)
    return np.column_stack([a * b for a in first.T for b in second.T])


def root(knots):
    z = norm.ppf(np.clip(knots, 0.004, 0.996))
    return np.linalg.cholesky([[np.exp(-((a - b) ** 2) / 2) + 0.15 * a * b for b in z] for a in z])


def basis(u, pairs):
    curves = [tents(column, FINE) @ root(FINE) for column in u.T]
    of_pair = 0.5 * np.kron(root(COARSE), root(COARSE))
    return np.hstack(curves + [cells(u, j, k) @ of_pair for j, k in pairs])


def demeaned(values, month):
    values = values.copy()
    for own in np.unique(month):
        values[month == own] -= values[month == own].mean(axis=0)
    return values


def ridges(x, y, penalties):
    gram, with_y = x.T @ x, x.T @ y
    return [np.linalg.solve(gram + penalty * np.eye(len(gram)), with_y) for penalty in penalties]


def term_scales(x, y, n_curves, penalty):
    """What each column is multiplied by, after a first fit with that penalty."""
    n_pairs = (x.shape[1] - 11 * n_curves) // 25
    term = np.repeat(np.arange(n_curves + n_pairs), [11] * n_curves + [25] * n_pairs)
    inverse = np.linalg.inv(x.T @ x + penalty * np.eye(x.shape[1]))
    sizes = np.bincount(term, (inverse @ (x.T @ y)) ** 2)
    freedoms = np.bincount(term, np.diag(inverse @ (x.T @ x)))
    pull = freedoms.mean() / 2
    return np.sqrt((freedoms.sum() * sizes / sizes.sum() + pull) / (freedoms + pull))[term]


def best_penalty(u, y, month, fold, pairs_for, first_penalty=None):
    losses = np.zeros(len(PENALTIES))
    for own in np.unique(fold):
        train = fold != own
        x = demeaned(basis(u, pairs_for(train)), month)
        if first_penalty:
            x *= term_scales(x[train], y[train], u.shape[1], first_penalty)
        for place, slopes in enumerate(ridges(x[train], y[train], PENALTIES)):
            losses[place] += np.sum((y[~train] - x[~train] @ slopes) ** 2)
    return PENALTIES[losses.argmin()]


def strongest(u, residuals):
    def gain(pair):
        weights = cells(u, *pair)
        return np.sum((residuals @ weights) ** 2 / (weights.sum(axis=0) + 100))

    return sorted(combinations(range(u.shape[1]), 2), key=gain)[-25:]


def forecaster(u, returns, month, year):
    """A function from ranks to forecasts, and the penalty."""
    y = demeaned(returns, month)
    fold = (year - year.min()) % 5
    every_pair = list(combinations(range(u.shape[1]), 2))

    def pairs_for(rows):
        return every_pair if len(every_pair) <= 28 else strongest(u[rows], residuals[rows])

    if len(every_pair) > 28:
        x = demeaned(basis(u, []), month)
        residuals = y - x @ ridges(x, y, [best_penalty(u, y, month, fold, lambda rows: [])])[0]
    first_penalty = best_penalty(u, y, month, fold, pairs_for)
    penalty = best_penalty(u, y, month, fold, pairs_for, first_penalty)
    pairs = pairs_for(slice(None))
    x = basis(u, pairs)
    scales = term_scales(demeaned(x, month), y, u.shape[1], first_penalty)
    slopes = scales * ridges(demeaned(x, month) * scales, y, [penalty])[0]
    level = np.mean([returns[month == own].mean() for own in np.unique(month)])
    return lambda new: level + (basis(new, pairs) - x.mean(axis=0)) @ slopes, penalty
