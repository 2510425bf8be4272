"""A naive implementation on N × N matrices, which shares no code with the package."""

import itertools

import numpy as np
from scipy import linalg, optimize


def dummies(unit, time, effects):
    """Independent columns that span the fixed effects."""
    columns = [np.empty((len(unit), 0))]
    columns += [unit[:, None] == np.unique(unit)] * (effects in ("unit", "twoways"))
    columns += [time[:, None] == np.unique(time)] * (effects in ("time", "twoways"))
    D = np.hstack(columns)
    return linalg.orth(D) if D.size else D


def complement(D):
    return np.eye(len(D)) - D @ np.linalg.pinv(D) if D.size else np.eye(len(D))


class Dense:
    """y = ρAy + Zβ + effects + u, u = λAu + ε. The parameters are (β, ρ, λ, φ), all present."""

    def __init__(self, y, Z, A, unit, time, model, effects, kkp=False, corrected=True):
        self.y, self.Z, self.A, self.eye = y, Z, A, np.eye(len(y))
        self.D = dummies(unit, time, effects)
        self.Q = complement(self.D)
        self.same_unit = (unit[:, None] == unit) * 1.0
        self.kkp, self.corrected = kkp, corrected and self.D.size > 0
        self.free = np.array(
            [model in ("sar", "sdm", "sac"), model in ("sem", "sdem", "sac"), effects == "random"]
        )
        self.size = len(y) - self.D.shape[1] * corrected
        self.invariant = np.abs(self.Q @ A @ self.D).max(initial=0) < 1e-10

    def adjusted(self, x):
        """tr(Q·log(I − xA))."""
        S = self.eye - x * self.A
        if not self.corrected:
            return np.linalg.slogdet(S)[1]
        if self.invariant:
            return np.linalg.slogdet(S)[1] - np.linalg.slogdet(self.D.T @ S @ self.D)[1]
        return np.trace(self.Q @ linalg.logm(S)).real

    def covariance(self, lam, phi):
        """Of the disturbance, over σ²."""
        inverse = np.linalg.inv(self.eye - lam * self.A)
        if self.kkp:
            return inverse @ (self.eye + phi * self.same_unit) @ inverse.T
        return phi * self.same_unit + inverse @ inverse.T

    def profile(self, rho=0.0, lam=0.0, phi=0.0):
        """(llf, β, σ²)."""
        columns = np.column_stack([self.Z, self.y - rho * self.A @ self.y])
        llf = self.adjusted(rho) if rho else 0.0
        if self.free[2]:
            root = np.linalg.cholesky(self.covariance(lam, phi))
            columns, llf = np.linalg.solve(root, columns), llf - np.log(root.diagonal()).sum()
        elif lam:
            B = self.eye - lam * self.A
            columns, llf = complement(B @ self.D) @ B @ columns, llf + np.linalg.slogdet(B)[1]
            llf -= self.corrected * np.linalg.slogdet(self.D.T @ B.T @ B @ self.D)[1] / 2
        else:
            columns = self.Q @ columns
        beta = np.linalg.lstsq(columns[:, :-1], columns[:, -1], rcond=None)[0]
        sigma2 = np.sum((columns[:, -1] - columns[:, :-1] @ beta) ** 2) / self.size
        return llf - self.size / 2 * (np.log(2 * np.pi * sigma2) + 1), beta, sigma2

    def bounds(self):
        values = np.linalg.eigvals(self.A)
        real = values.real[np.abs(values.imag) < 1e-7]
        return 1 / real.min() if real.min() < -1e-7 else -1 / real.max(), 1 / real.max()

    def maximize(self, bounds, points=7):
        """(ρ, λ, φ) at the best point of a grid, polished."""

        def expand(x):
            full = np.zeros(3)
            full[self.free] = x
            return full

        def loss(x):
            return -self.profile(*expand(x))[0]

        if self.free.tolist() == [True, False, False] and not points:
            return expand(optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-7}).x)
        axes = [np.linspace(*bounds, points + 2)[1:-1]] * 2 + [[0.01, 0.3, 2, 20]]
        start = min(itertools.product(*itertools.compress(axes, self.free)), key=loss)
        limits = list(itertools.compress([bounds, bounds, (0, 1e4)], self.free))
        return expand(optimize.minimize(loss, start, method="L-BFGS-B", bounds=limits).x)

    def cov_params(self, beta, sigma2, rho=0.0, lam=0.0, phi=0.0):
        """Of β and the free ones among (ρ, λ), from derivatives of y's mean and variance."""
        k = len(beta)
        B = self.eye - lam * self.A
        rest = self.y - rho * self.A @ self.y - self.Z @ beta
        alpha = np.linalg.pinv(B @ self.D) @ B @ rest if self.D.size else np.empty(0)
        if self.corrected and not self.invariant and self.free[0]:
            return self._sandwich(self.Z @ beta + self.D @ alpha, sigma2, rho)
        F = linalg.null_space(self.D.T) if self.corrected else self.eye
        alpha = alpha[:0] if self.corrected else alpha

        def moments(p):
            rho, lam, phi, log_variance = p[k : k + 4]
            reduced = F.T @ np.linalg.inv(self.eye - rho * self.A)
            mean = reduced @ (self.Z @ p[:k] + self.D[:, : len(alpha)] @ p[k + 4 :])
            return mean, np.exp(log_variance) * reduced @ self.covariance(lam, phi) @ reduced.T

        point = np.r_[beta, rho, lam, phi, np.log(sigma2), alpha]
        used = np.r_[[True] * k, self.free, [True] * (1 + len(alpha))]
        precision, means, variances = np.linalg.inv(moments(point)[1]), [], []
        for step in np.eye(len(point))[used] * 1e-6:
            up, down = moments(point + step), moments(point - step)
            means.append((up[0] - down[0]) / 2e-6)
            variances.append(precision @ (up[1] - down[1]) / 2e-6)
        means, variances = np.array(means), np.array(variances)
        information = (
            means @ precision @ means.T + np.einsum("aij,bji->ab", variances, variances) / 2
        )
        size = k + self.free[:2].sum()
        return np.linalg.inv(information)[:size, :size]

    def _sandwich(self, mean, sigma2, rho):
        Q, G = self.Q, self.A @ np.linalg.inv(self.eye - rho * self.A)
        X = Q @ np.column_stack([self.Z, G @ mean, np.zeros(len(mean))])
        common = X.T @ X / sigma2
        common[-2:, -2:] += [
            [np.sum((Q @ G @ Q) ** 2), 2 * np.trace(Q @ G)],
            [2 * np.trace(Q @ G), 2 * self.size],
        ]
        slope, variance = common.copy(), common.copy()
        slope[-2, -2] += np.trace(Q @ G @ G)
        variance[-2, -2] += np.trace(Q @ G @ Q @ G)
        return (np.linalg.solve(slope, variance) @ np.linalg.inv(slope))[:-1, :-1]


def effects(A, beta, theta, rho):
    """(direct, indirect, total)."""
    eye = np.eye(len(A))
    S = np.linalg.solve(eye - rho * A, beta * eye + theta * A)
    return np.array([np.trace(S), S.sum() - np.trace(S), S.sum()]) / len(A)


def effect_errors(A, values, cov):
    """Delta-method errors of `effects`, given (β, θ, ρ) and their covariance."""
    steps = np.eye(3) * 1e-6
    gradient = np.array([effects(A, *values + h) - effects(A, *values - h) for h in steps]) / 2e-6
    return np.sqrt(np.abs(np.diag(gradient.T @ cov @ gradient)))
