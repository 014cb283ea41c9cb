"""The diagnostics' formulas, transcribed an asset and a month at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from tests.helpers import slow_design
from tests.two_pass.test_second_pass import beta3


@dataclass
class Asset:
    x: np.ndarray
    y: np.ndarray
    months: np.ndarray  # their positions in the window
    d1: int
    maps: np.ndarray  # beta3 = sum_m beta2[m] maps[m]

    def __post_init__(self):
        self.a = np.linalg.inv(self.x.T @ self.x)
        self.beta = self.a @ self.x.T @ self.y
        self.e = self.y - self.x @ self.beta
        self.hat = self.x @ self.a @ self.x.T

    def c(self, nu):
        return np.vstack([np.eye(self.d1), -self.maps @ nu])

    def beta3(self, beta):
        return np.tensordot(beta[self.d1 :], self.maps, 1)

    def restricted(self, nu):
        c = self.c(nu)
        u, w = c.T @ self.beta, np.linalg.inv(c.T @ self.a @ c)
        s2 = (self.e @ self.e + u @ w @ u) / (len(self.y) - len(self.beta) + self.d1)
        return u, w, s2, self.beta3(self.beta - self.a @ c @ w @ u)


def assets_of(panel, fit, shape):
    n_factors, p, q = shape
    d2 = n_factors * (p + 1 + q)
    maps = np.array([beta3(unit, n_factors, p + 1, q) for unit in np.eye(d2)])
    assets = []
    for i in np.flatnonzero(fit.status == "kept"):
        (x, y, observed), used, d1 = (
            slow_design(panel, i),
            fit.coefficients.values[i] != 0,
            maps.shape[1],
        )
        own = maps[used[d1:]][:, used[:d1]]
        assets.append(Asset(x[:, used], y, np.flatnonzero(observed), used[:d1].sum(), own))
    return assets


def score_tests(assets, nu, length, left_out=()):
    for _ in range(5):
        parts = [asset.restricted(nu) for asset in assets]
        normal = sum(b3.T @ w @ b3 / s2 for _, w, s2, b3 in parts)
        nu = nu + np.linalg.solve(normal, sum(b3.T @ w @ u / s2 for u, w, s2, b3 in parts))
    total = near = normal = 0
    m, g = np.zeros((length, length)), np.zeros((len(nu), length))
    for asset in (asset for i, asset in enumerate(assets) if i not in left_out):
        (u, w, s2, b3), c = asset.restricted(nu), asset.c(nu)
        root = np.linalg.cholesky(c.T @ asset.a @ c)
        big_u = np.linalg.solve(root, c.T @ asset.a @ asset.x.T).T
        overlap = big_u @ big_u.T
        r, hat = asset.e + big_u @ np.linalg.solve(root, u), asset.hat - overlap
        a = r / np.sqrt(s2 * (1 - np.diag(hat)))
        total += u @ w @ u / s2 - np.diag(overlap) @ a**2
        m[np.ix_(asset.months, asset.months)] += np.outer(a, a) * overlap
        is_near = np.isin(np.abs(asset.months[:, None] - asset.months), (1, 2, 3))
        near += (overlap * (np.outer(r, r) / s2 + hat * (a[:, None] ** 2 + a**2) / 2))[
            is_near
        ].sum()
        normal = normal + b3.T @ w @ b3 / s2
        g[:, asset.months] += np.linalg.solve(root, b3).T @ big_u.T * a / np.sqrt(s2)
    n = g.T @ np.linalg.solve(normal, g)

    def far(matrix, months):
        return np.triu(matrix, months + 1) + np.tril(matrix, -months - 1)

    def test(s, matrix):
        second, third = np.trace(matrix @ matrix), np.trace(matrix @ matrix @ matrix)
        xi, df = s / np.sqrt(2 * second), min(second**3 / third**2, 1e8) if third > 0 else 1e8
        return xi, df, stats.chi2.sf(max(0, df + xi * np.sqrt(2 * df)), df)

    z = near / np.sqrt(2 * ((far(m, 0) - far(m, 3)) ** 2).sum())
    return [
        test(total + len(nu), far(m, 0)),
        test(total - near + (n - far(n, 3)).sum(), far(m - n, 3)),
        (z, np.nan, 2 * stats.norm.sf(abs(z))),
    ]


def eigenvalues(assets, length):
    """And the threshold."""
    scaled = np.zeros((len(assets), length))
    for row, asset in zip(scaled, assets, strict=True):
        row[asset.months] = asset.e / np.sqrt(np.mean(asset.e**2))
    n, months = len(assets), scaled.any(axis=0).sum()
    c = (np.sqrt(n) + np.sqrt(months)) ** 2 / (n * months)
    return linalg.svdvals(scaled) ** 2 / sum(len(asset.e) for asset in assets), -c * np.log(c)


def correction(assets, nu, length):
    """The corrected nu, its covariance, and the noise shares."""
    q3 = omega = b = 0
    psi = np.zeros((len(nu), length))
    for asset in assets:
        c, on_beta, h = asset.c(nu), asset.a @ asset.x.T, np.diag(asset.hat)
        w = 1 / np.diag(length * c.T @ (on_beta * asset.e**2) @ on_beta.T @ c)
        v2, b3 = (on_beta * asset.e**2 / (1 - h)) @ on_beta.T, asset.beta3(asset.beta)
        for r in range(asset.d1):
            d = np.vstack([np.zeros((asset.d1, len(nu))), asset.maps[:, r]])
            omega, b = omega + w[r] * d.T @ v2 @ d, b + w[r] * d.T @ v2 @ c[:, r]
        q3 = q3 + b3.T * w @ b3
        psi[:, asset.months] += b3.T * w @ c.T @ on_beta * asset.e / (1 - h)
    rho, e = linalg.eigh(omega, q3)
    d = e @ np.diag(1 / (1 - np.minimum(rho, 0.8))) @ e.T
    return nu - d @ b, d @ psi @ psi.T @ d, rho[::-1]
