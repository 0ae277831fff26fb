"""Seeded models of the kinds that people fit, with readings that have gaps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import factorial
from typing import NamedTuple
from zlib import crc32

import numpy as np
from batch_solve import LeastSquares, ManyDigits
from scipy.linalg import block_diag

import estlib as el

TREND = np.array([[1.0, 1], [0, 1]])
LEADING_GAP = 60
GAPS = ["random", "leading", "after-first"]


@dataclass
class Model:
    """x[k+1] = A x[k] + w and y[k] = C[k] x[k] + v, where (w, v) is `root` times white noise."""

    A: np.ndarray
    C: np.ndarray  # (steps, m, n)
    root: np.ndarray
    cov0: np.ndarray  # variances, which are infinite for the diffuse components
    mean0: np.ndarray
    size: np.ndarray  # of a typical state
    silent: np.ndarray  # (steps, m): true where a sensor never reports
    least_std: float  # the unit of error for a state that exact readings fix outright

    def filter(self):
        n, C = len(self.A), self.C[0] if (self.C == self.C[0]).all() else self.C
        cov = self.root @ self.root.T
        system = el.DiscreteSystem(self.A, C)
        noise = el.Noise(cov[:n, :n], cov[n:, n:], cross=cov[:n, n:])
        if self.root.shape[1] < len(cov):  # rounding the product would blur its rank
            system, noise = el.DiscreteSystem(self.A, C, G=self.root[:n], H=self.root[n:]), 1
        return el.KalmanFilter(system, noise, cov0=self.cov0, mean0=self.mean0)


def model(N, A, C, root, *, cov0=np.inf, mean0=0, size=3, silent=False, least_std=0):
    """A vector for `root` holds the standard deviations of independent noises."""
    A, C, root = np.array(A, float), np.atleast_2d(C).astype(float), np.array(root, float)
    m, n = C.shape[-2:]
    cov0, mean0, size = (np.full(n, v, float) for v in (cov0, mean0, size))
    C, root = np.broadcast_to(C, (N, m, n)), np.diag(root) if root.ndim == 1 else root
    return Model(A, C, root, cov0, mean0, size, np.broadcast_to(silent, (N, m)), least_std)


def about(rng, *values):
    return np.array(values) * 2 ** rng.uniform(-1, 1, len(values))


def dummy_season(period):
    A = np.eye(period - 1, k=-1)
    A[0] = -1
    return A, np.eye(period - 1)[0], 0.05 * np.eye(period - 1)[0]


def harmonics(period, count):
    angles = 2 * np.pi * np.arange(1, count + 1) / period
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    A = block_diag(*turns[:-1], -1 if 2 * count == period else turns[-1])
    return A, np.resize([1, 0], len(A)), np.full(len(A), 0.01)


def structural(*seasons, weekends=True):
    """A local linear trend plus seasons, each given as its A, its C and its noises."""

    def build(rng, N):
        A, C, std = zip((TREND, [1, 0], [0.1, 1e-3]), *seasons, strict=True)
        C, root = np.concatenate(C), about(rng, *np.concatenate(std), 1)
        silent = ((np.arange(N) + rng.integers(7)) % 7 >= 5) & (not weekends)
        size = np.r_[10, 0.02, np.ones(len(C) - 2)]
        return model(N, block_diag(*A), C, root, size=size, silent=silent[:, None])

    return build


def regression(columns, drift=0.0):
    """Coefficients as states, of which the first may drift."""

    def build(rng, N):
        X = np.column_stack(np.broadcast_arrays(*columns(rng, np.arange(N, dtype=float))))
        n, size = X.shape[1], 3 / abs(X).max(axis=0)
        root = about(rng, drift * size[0], *np.zeros(n - 1), 1)
        return model(N, np.eye(n), X[:, None], root, size=size)

    return build


def yearly_waves(rng, t):
    angles = np.outer(2 * np.pi * np.arange(1, 11) / 365.25, t + rng.integers(365))
    return 1, *np.cos(angles), *np.sin(angles)


def late_steps(rng, t):
    starts = len(t) - rng.choice(np.arange(3, 25), 3, replace=False)
    return 1, rng.normal(size=len(t)), *(t >= starts[:, None])


def calendar_years(rng, t):
    year = rng.integers(1950, 2030) + t / 4
    return 1, year, year**2


def wild_units(rng, t):
    columns = rng.normal(size=(5, len(t))) + 3 * rng.normal(size=len(t))
    return columns * rng.permutation([1e-12, 1e-5, 1, 1e6, 1e12])[:, None]


def level_and_every_dummy(rng, t):
    return 1, *(t % 4 == np.arange(4)[:, None]), rng.normal(size=len(t))


def arima(p, d, q, *, all_diffuse=False, invertible=True):
    """The states are d running sums, and then the ARMA part in companion form."""

    def build(rng, N):
        r = max(p, q + 1)
        poles = rng.choice([-1, 1], p) * rng.permutation([0.6, 0.75, 0.9])[:p]
        zeros = rng.choice([-1, 1], q) * rng.uniform(*(0.2, 0.8) if invertible else (1.3, 2.5), q)
        ar, ma = (np.atleast_1d(np.poly(roots)) for roots in (poles, zeros))
        A = block_diag(np.zeros((d, d)), np.eye(r, k=1))
        A[:d, : d + 1], A[d : d + p, d] = np.triu(np.ones((d, d + 1))), -ar[1:]
        root = np.zeros((d + r + 1, 1))
        root[d : d + q + 1, 0] = ma
        cov0 = np.inf if all_diffuse else np.r_[np.full(d, np.inf), about(rng, *np.full(r, 2))]
        return model(N, A, np.arange(d + r) <= d, root, cov0=cov0, least_std=1e-3)

    return build


def chain(order):
    """Integrators in series, with noise on the last."""

    def build(rng, N):
        h = rng.choice([0.125, 0.25, 0.5])
        A = sum(np.eye(order, k=j) * h**j / factorial(j) for j in range(order))
        root = about(rng, *np.zeros(order - 1), 0.02, 1)
        return model(N, A, np.eye(order)[0], root, size=3 * 0.2 ** np.arange(order))

    return build


def inertial(states, *, velocity=False, turning=True, constant_biases=False):
    """Errors of position, velocity and attitude, then biases of accelerometers and of gyros.

    At rest the heading is never seen, nor is a tilt told from a constant accelerometer bias.
    """

    def build(rng, N):
        h, I = 0.125, np.eye(3)
        force = np.r_[rng.integers(1, 4, 2) * turning, 9.75]
        F = np.zeros((15, 15))
        F[:3, 3:6], F[3:6, 6:9], F[3:6, 9:12], F[6:9, 12:] = I, np.cross(I, force), I, -I
        F[6:9, 6:9] = np.cross(I, rng.integers(1, 4, 3) / 8) * turning
        F[9:, 9:] = 0 if constant_biases else -np.diag(1 / about(rng, *np.full(6, 30)))
        size = np.repeat([10, 1, 0.02, 0.05, 1e-3], 3)
        cov0 = np.where((np.arange(15) < 9) | constant_biases, np.inf, size**2)
        m, process = 6 if velocity else 3, np.repeat([0, 0.02, 1e-3, 5e-3, 1e-4], 3)
        root = about(rng, *process[:states], *np.repeat([1, 0.1], 3)[:m])
        A = (np.eye(15) + h * F)[:states, :states]
        return model(N, A, np.eye(m, states), root, cov0=cov0[:states], size=size[:states])

    return build


def plain(A, C):
    """Noise of about 1 on every state and reading."""
    return lambda rng, N: model(N, A, C, about(rng, *np.ones(len(A) + len(np.atleast_2d(C)))))


def silent_sensor(rng, N):
    """The third state is the bias of the second sensor, and the fourth decays unseen."""
    A, C = block_diag(TREND, 1, 0.5), [[1, 0, 0, 0], [1, 0, 1, 1]]
    return model(N, A, C, about(rng, 0.3, 0.03, 0.1, 1, 1, 1), silent=[False, True])


def late_sensor(rng, N):
    """Only the second sensor sees the decaying state, and it reports for the last 12 steps."""
    A, C = block_diag(TREND, rng.uniform(0.3, 0.7)), [[1, 0, 0], [1, 0, 1]]
    silent = np.outer(np.arange(N) < N - 12, [False, True])
    return model(N, A, C, about(rng, 0.3, 0.03, 1, 1, 1), silent=silent)


def correlated(sources):
    """Three states and two sensors that share their sources of noise. One state has a prior."""

    def build(rng, N):
        A = np.linalg.qr(rng.normal(size=(3, 3)))[0] * rng.uniform(0.9, 1, 3)
        C, root = rng.normal(size=(2, 3)), rng.normal(size=(5, sources))
        return model(N, A, C, root, cov0=[np.inf, 2, np.inf], mean0=rng.normal(size=3))

    return build


class Family(NamedTuple):
    build: Callable
    steps: int  # besides a long gap
    oracle: type
    gap: int = 60  # after the first reading; shorter where 60 would make the problem ill-posed


quick, exact = partial(Family, oracle=LeastSquares), partial(Family, oracle=ManyDigits)
FAMILIES = {
    "dummies-4": exact(structural(dummy_season(4)), 32),
    "dummies-7": quick(structural(dummy_season(7)), 70),
    "dummies-12": quick(structural(dummy_season(12)), 120),
    "dummies-52": quick(structural(dummy_season(52)), 312),
    "harmonics-12": quick(structural(harmonics(12, 6)), 120),
    "harmonics-24": quick(structural(harmonics(24, 12)), 192),
    "harmonics-52.18": quick(structural(harmonics(52.18, 6)), 210),
    "harmonics-365.25": quick(structural(harmonics(365.25, 10)), 1100),
    "harmonics-365.25-early": exact(structural(harmonics(365.25, 2)), 60),
    "regressors-waves": quick(regression(yearly_waves), 731),
    "regressors-late-steps": quick(regression(late_steps, drift=0.05), 80),
    "regressors-calendar": exact(regression(calendar_years), 40),
    "regressors-wild-units": exact(regression(wild_units, drift=0.05), 30),
    "arma": exact(arima(2, 0, 1), 30),
    "arma-diffuse": exact(arima(2, 0, 1, all_diffuse=True), 30, gap=12),
    "arima-111": exact(arima(1, 1, 1), 30),
    "arima-122": exact(arima(1, 2, 2), 30, gap=20),
    "arima-diffuse": exact(arima(2, 1, 1, all_diffuse=True), 30, gap=12),
    "ma-noninvertible": exact(arima(0, 0, 2, invertible=False), 40),
    "arima-noninvertible": exact(arima(1, 1, 1, invertible=False), 40),
    "chain-2": exact(chain(2), 30),
    "chain-3": exact(chain(3), 30),
    "chain-4": exact(chain(4), 30),
    "inertial-9": quick(inertial(9), 60),
    "inertial-12": quick(inertial(12, velocity=True), 50, gap=30),
    "inertial-15": quick(inertial(15, velocity=True), 50, gap=30),
    "inertial-at-rest": quick(inertial(15, turning=False, constant_biases=True), 50),
    "no-weekends": quick(structural(dummy_season(7), weekends=False), 84),
    "no-weekends-yearly": quick(
        structural(dummy_season(7), harmonics(365.25, 4), weekends=False), 740
    ),
    "collinear-dummies": exact(regression(level_and_every_dummy, drift=0.05), 30),
    "silent-sensor": exact(silent_sensor, 30),
    "late-sensor": exact(late_sensor, 50),
    "decaying-slope": exact(plain([[1, 1], [0, 0.3]], [1, 0]), 30, gap=15),
    "growing-slope": exact(plain([[1, 1], [0, 1.2]], [1, 0]), 25, gap=20),
    "two-decaying-modes": exact(plain([[1.1, 1], [-0.18, 0]], [1, 0]), 30, gap=5),
    "correlated": exact(correlated(7), 20),
    "correlated-singular": exact(correlated(3), 20),
}


def draw(name, gaps, seed):
    """A model of the family, and readings of shape (steps, m) with NaN for those missing."""
    family, rng = FAMILIES[name], np.random.default_rng([crc32(f"{name} {gaps}".encode()), seed])
    lead, gap = LEADING_GAP * (gaps == "leading"), family.gap * (gaps == "after-first")
    drawn = family.build(rng, lead + gap + family.steps)
    N, m, n = drawn.C.shape
    # The path starts after the leading gap, so that a growing mode leaves the readings moderate.
    y, x = np.full((N, m), np.nan), drawn.size * rng.normal(size=n)
    for k in range(lead, N):
        noise = drawn.root @ rng.normal(size=drawn.root.shape[1])
        y[k], x = drawn.C[k] @ x + noise[n:], drawn.A @ x + noise[:n]
    y[drawn.silent | (rng.random((N, m)) < (0.25 if gaps == "random" else 0.1))] = np.nan
    first = np.flatnonzero(~np.isnan(y).all(axis=1))[0]
    y[first + 1 : first + 1 + gap] = np.nan
    return drawn, y
