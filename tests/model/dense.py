"""The joint fit written down with dense matrices, as the plain version that the solver is tested against."""

import numpy as np
from scipy.optimize import nnls

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def gaussians(mz, apexes, fwhm):
    """The matrix L, with each Gaussian cut at 5 sigma."""
    sigmas = (np.asarray(mz)[:, None] - np.asarray(apexes)) / fwhm * FWHM_PER_SIGMA
    return np.exp(-0.5 * sigmas**2) * (np.abs(sigmas) < 5)


class Baseline:
    """The least-squares problem in the baseline alone, solved by QR so that a large mu does no harm."""

    def __init__(self, n, mu, order, pins=None, observed=None):
        self.observed = np.ones(n, bool) if observed is None else observed
        self.free = slice(None) if pins is None else slice(1, -1)
        self.fixed = np.zeros(n)
        self.fixed[[0, -1]] = 0 if pins is None else pins
        self.design = np.vstack([np.diag(1.0 * self.observed), np.sqrt(mu) * np.diff(np.eye(n), order, axis=0)])
        self.q, self.r = np.linalg.qr(self.design[:, self.free])

    def _stacked(self, columns):
        padding = np.zeros((len(self.design) - len(columns), columns.shape[1]))
        return np.vstack([np.where(self.observed[:, None], columns, 0), padding])

    def _target(self, y):
        return self._stacked(y[:, None])[:, 0] - self.design @ self.fixed

    def project(self, columns):
        """What the baseline cannot explain: its product with itself is `columns' A columns`."""
        stacked = self._stacked(columns)
        return stacked - self.q @ (self.q.T @ stacked)

    def fit(self, y):
        baseline = self.fixed.copy()
        baseline[self.free] = np.linalg.solve(self.r, self.q.T @ self._target(y))
        return baseline

    def objective(self, y, columns, x, lambda1=0.0, lambda2=0.0):
        target = self._target(y - columns @ x)
        rest = target - self.q @ (self.q.T @ target)
        return rest @ rest / 2 + lambda1 * x.sum() + lambda2 * x @ x / 2

    def heights(self, y, columns, lambda1=0.0, lambda2=0.0):
        """The optimum over x >= 0. A linear penalty needs a ridge, in whose target it goes."""
        k = columns.shape[1]
        if not k:
            return np.empty(0)
        matrix = np.vstack([self.project(columns), np.sqrt(lambda2) * np.eye(k)])
        target = self._target(y)
        target = np.r_[target - self.q @ (self.q.T @ target), np.full(k, lambda1 and -lambda1 / np.sqrt(lambda2))]
        return nnls(matrix, target, maxiter=100 * k)[0]
