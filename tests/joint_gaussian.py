"""An independent route to every discrete filter: one joint Gaussian, conditioned in one solve."""

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import estlib as el


def random_covariance(rng, size, rank=None):
    root = rng.normal(size=(size, rank or size + 2))
    return root @ root.T / root.shape[1]


def random_system(rng, n=3, m=2, steps=None, known=0, uncertain=0):
    lead = () if steps is None else (steps,)
    widths = {"AC": n, "BD": known, "EF": uncertain, "GH": n + m}
    matrices = {
        name: rng.normal(size=(*lead, rows, width))
        for pair, width in widths.items()
        for name, rows in zip(pair, (n, m), strict=True)
        if width
    }
    matrices["A"] *= 0.9 / np.sqrt(n)
    return el.DiscreteSystem(**matrices)


class JointGaussian:
    """x and y as linear maps of (1, x0, every v, every w). `free` marks those with no prior."""

    def __init__(self, system, noise, steps, cov0, mean0=0.0, u=None, unknown_inputs=False):
        n, p, r = system.states, system.uncertain_inputs, system.noises
        size = 1 + n + steps * (p + r)
        x = np.zeros((n, size))
        x[:, 0], x[:, 1 : 1 + n] = mean0, np.eye(n)
        self.x, self.y = [], []
        for k in range(steps):
            A, B, C, D, E, F, G, H = (M[0] for M in system.coefficients([k]))
            v = np.eye(p, size, 1 + n + k * p)
            w = np.eye(r, size, 1 + n + steps * p + k * r)
            known = np.outer(np.zeros(0) if u is None else u[k], np.eye(1, size))
            self.x.append(x)
            self.y.append(C @ x + D @ known + F @ v + H @ w)
            x = A @ x + B @ known + E @ v + G @ w
        diffuse = isinstance(cov0, str)
        noises = np.broadcast_to(noise, (steps, r, r))
        initial = np.zeros((n, n)) if diffuse else cov0
        self.prior = block_diag(0, initial, np.zeros((steps * p,) * 2), *noises)
        self.free = np.repeat([False, diffuse, unknown_inputs, False], [1, n, steps * p, steps * r])

    def _readings(self, y, count):
        values = np.ravel(y[:count])
        present = ~np.isnan(values)
        Y = np.reshape(self.y[:count], (len(values), len(self.prior)))[present]
        return Y, values[present] - Y[:, 0]

    def estimate(self, k, y, count):
        """The best unbiased estimate of x[k] from `count` readings, by the Lagrange equations."""
        X, (Y, residual) = self.x[k], self._readings(y, count)
        Z, free = Y[:, self.free], self.free.sum()
        lagrange = np.block([[Y @ self.prior @ Y.T, Z], [Z.T, np.zeros((free, free))]])
        right = np.vstack([Y @ self.prior @ X.T, X[:, self.free].T])
        gain = np.linalg.lstsq(lagrange, right, rcond=1e-13)[0][: len(Y)].T
        error = X - gain @ Y
        value, cov = X[:, 0] + gain @ residual, error @ self.prior @ error.T
        biased = np.flatnonzero(abs(error[:, self.free]).max(axis=1, initial=0) > 1e-7)
        value[biased] = cov[biased] = cov[:, biased] = np.nan
        cov[biased, biased] = np.inf
        return value, cov

    def loglik(self, y):
        Y, residual = self._readings(y, len(y))
        return multivariate_normal(cov=Y @ self.prior @ Y.T).logpdf(residual)


def assert_matches(f, joint, y, u=None, tol=1e-8):
    """The filter, its predictions and its smoother (if it has one) equal the batch answers."""
    track = f.run(y, u=u)
    routes = [
        (track.value, track.cov, lambda k: k + 1),
        (track.predicted, track.predicted_cov, lambda k: k),
    ]
    if hasattr(f, "smooth"):
        smoothed = f.smooth(y, u=u)
        routes.append((smoothed.value, smoothed.cov, lambda k: len(y)))
    for values, covs, count in routes:
        for k in range(len(y)):
            value, cov = joint.estimate(k, y, count(k))
            np.testing.assert_allclose(values[k], value, rtol=tol, atol=tol)
            np.testing.assert_allclose(covs[k], cov, rtol=tol, atol=tol)
