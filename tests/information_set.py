"""Multiestimates from their definition, by batch least squares over the whole disturbance."""

import numpy as np
from scipy.linalg import block_diag

import estlib as el


class Batch:
    """``x[t]`` and ``y[0..t-1]`` as linear maps of ``d = (x0, v)`` and ``w``."""

    def __init__(self, system, noise, initial_weight, input_weight, t):
        n, p, r = system.states, system.uncertain_inputs, system.noises
        self.system, self.noise, self.t = system, noise, t
        state, readings = np.eye(n, n + t * (p + r)), []
        for k in range(t):
            c = type(system.coefficients([k]))(*(M[0] for M in system.coefficients([k])))
            v = np.eye(p, state.shape[1], n + k * p)
            w = np.eye(r, state.shape[1], n + t * p + k * r)
            readings.append(c.C @ state + c.F @ v + c.H @ w)
            state = c.A @ state + c.E @ v + c.G @ w
        X, Xw = np.split(state, [n + t * p], axis=1)
        Y, Yw = np.split(np.vstack(readings), [n + t * p], axis=1)
        weights = (
            np.broadcast_to(input_weight, (t, p, p)) if np.ndim(input_weight) < 3 else input_weight
        )
        self.weight = block_diag(initial_weight, *weights[:t])
        doubt = np.linalg.inv(self.weight)
        self.X, self.Y, self.precision = X, Y, np.linalg.inv(Y @ doubt @ Y.T)
        self.fit = X @ doubt @ Y.T @ self.precision
        self.shape = (X - self.fit @ Y) @ doubt @ X.T
        W = system.noise_matrix(noise)
        W = block_diag(*(W[:t] if W.ndim == 3 else [W] * t))
        self.gain = Xw @ W @ Yw.T @ np.linalg.pinv(Yw @ W @ Yw.T)
        self.cov = (Xw - self.gain @ Yw) @ W @ Xw.T
        offset = (self.fit - self.gain) @ Y
        self.gramian = offset @ doubt @ offset.T

    def stacked(self, disturbance):
        return np.append(disturbance.x0, disturbance.v[: self.t])

    def simulate(self, disturbance, paths, seed=0):
        """The multiestimates' centres and radius, the Kalman estimates and the readings."""
        d = self.stacked(disturbance)
        run = el.simulate(
            self.system,
            self.noise,
            disturbance.times,
            mean0=disturbance.x0,
            v=disturbance.v,
            series=paths,
            seed=seed,
        )
        y = run.y[:, : self.t].reshape(paths, -1)
        seen = self.Y @ d  # the readings less their random part
        centres = run.x[:, self.t] - self.X @ d + self.fit @ seen
        radius = np.sqrt(max(1 - seen @ self.precision @ seen, 0))
        return centres, radius, y @ self.gain.T, y

    def distance(self, vectors):
        return np.linalg.norm(np.linalg.solve(np.linalg.cholesky(self.shape), vectors.T), axis=0)
