"""The probability that a Gaussian vector lies in a ball, with a bound on the error.

For ``Q = |x|² / radius²`` with Laplace transform ``M``, ``P(Q ≤ 1)`` is the integral of
``exp(s) M(s) / (2πi s)`` along a contour that crosses the real axis at some ``a > 0``. Put
``s = a (1 + ω)`` and call the integrand ``H(ω)``, scaled so that ``H(0) = 1``. If ``a`` is at or
beyond the saddle point, ``H`` is ``exp(ω) / (1 + ω)`` times factors of the forms

    exp(r ω),    (exp(b ω) / (1 + b ω))^½,    exp(μ b ω² / (1 + b ω)),    with r, b, μ ≥ 0.

None of these exceeds 1 in modulus while ``π/2 ≤ arg ω ≤ 3π/4``. So on that sector
``|H| ≤ √2 exp(Re ω)``, whatever the variances are, and the trapezoidal rule in ``log ω`` along
its middle ray has the classical error bound for a function that is analytic in a strip. The work
does not grow as variances shrink, spread apart or vanish, as that of a series would.
"""

import numpy as np

from estlib.core.linalg import Array

RAY = 5 * np.pi / 8
STRIP = 0.35  # the half-width of the strip, a little under π/8
EDGE = np.sqrt(2) / -np.cos(RAY - STRIP)  # bounds the integral of |H| along each ray in it
DECAY = -np.cos(RAY)
FAR = 1e40  # radii: a mean or a deviation this large leaves no probability in the ball


def ball_probability(
    deviations: Array, means: Array, radii: Array, accuracy: float = 1e-10
) -> tuple[Array, Array]:
    """Lower and upper bounds on ``P(|mean + deviations * ξ| ≤ radius)``, for standard ``ξ``.

    ``deviations`` has shape (n,), ``means`` (points, n) and ``radii`` (points,). The bounds hold up
    to rounding, and lie about ``accuracy`` to either side of the probability.
    """
    if not deviations.any():
        inside = 1.0 * (np.linalg.norm(means, axis=1) <= radii)
        return inside, inside
    unit = np.where(radii > 0, radii, 1.0)
    variance = np.minimum(deviations[:, None] / unit, FAR) ** 2
    square = np.minimum(abs(means.T) / unit, FAR) ** 2

    def slope(s: Array) -> Array:
        """The derivative of the integrand's logarithm, times ``s``."""
        D = 1 + 2 * variance * s
        return s * (1 - ((variance + square / D) / D).sum(axis=0)) - 1

    a = np.full(len(radii), np.exp(80.0))
    for jump in np.exp(-80 / 2.0 ** np.arange(1, 15)):  # bisection that stays beyond the saddle
        a = np.where(slope(a * jump) >= 0, a * jump, a)
    r, D = slope(a), 1 + 2 * variance * a
    exponent = a * (1 - (square / D).sum(axis=0)) - np.log(D).sum(axis=0) / 2
    chernoff = np.where(radii > 0, np.exp(np.minimum(exponent, 50)), 0.0)

    # Where there is no saddle, or next to no probability, Chernoff's bound is the answer.
    live = (r >= 0) & (chernoff > accuracy)
    lower, upper = np.zeros_like(a), np.minimum(chernoff, 1)
    b, mu = (2 * variance * a / D)[:, live], (square * a / D**2)[:, live]
    value, error = _along_the_ray(r[live], b, mu, accuracy)
    lower[live] = np.clip(chernoff[live] * (value - error), 0, 1)
    upper[live] = np.clip(chernoff[live] * (value + error), 0, 1)
    return lower, upper


def _along_the_ray(r: Array, b: Array, mu: Array, accuracy: float) -> tuple[Array, Array]:
    """``Im ∫ H dω / π`` by the trapezoidal rule, and a bound on its error."""
    step = 2 * np.pi * STRIP / np.log1p(8 * EDGE / accuracy)
    first, last = (accuracy / 10) ** (1 / 3), np.log(16 / accuracy) / DECAY
    omega = np.exp(np.arange(np.log(first), np.log(last) + step, step) + 1j * RAY)
    exponent, divisor = np.outer(1 + r + b.sum(axis=0) / 2, omega), 1 + omega
    for b_i, mu_i in zip(b, mu, strict=True):
        pole = 1 + np.outer(b_i, omega)
        exponent += np.outer(mu_i * b_i, omega**2) / pole
        divisor = divisor * np.sqrt(pole)
    total = (np.exp(exponent) / divisor * omega).sum(axis=1)
    # At the nodes before the first, H is 1 + r ω to within curvature |ω|²: two geometric series.
    total += omega[0] / np.expm1(step) + r * omega[0] ** 2 / np.expm1(2 * step)
    curvature = 1 + r**2 + (b**2 / 2 + 2 * mu * b).sum(axis=0)
    rule = 2 * EDGE / np.expm1(2 * np.pi * STRIP / step)
    tails = curvature * first**3 / 3 + np.sqrt(2) * np.exp(-DECAY * last) / DECAY
    return step * total.imag / np.pi, (rule + tails) / np.pi
