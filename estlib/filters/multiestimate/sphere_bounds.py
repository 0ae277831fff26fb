"""Lower bounds on ``P(|e + m| ≤ r)`` over patches of the sphere, with ``m = L u``, ``r = κ - s``.

A patch is a box of spherical angles. On it, a function differs from the multilinear interpolant of
its corners by at most the sum of ``width² / 8`` times its second derivative in each angle.

1. The probability is log-concave in ``(m, r)`` (Prékopa), so it is least at a corner, once ``r``
   is cut by the patch's bulge. That costs the bulge over the noise: too much if the noise is small.
2. The event is also ``2 m·e + |e|² ≤ t``, and the least ``t = r² - |m|²`` on a patch has a closed
   form. At a fixed ``t`` the probability is smooth in ``m``, however small the noise is.
3. Where ``|e|²`` is negligible that event is a half-space, however uneven the noise is.
"""

from itertools import product

import numpy as np
from numpy.linalg import norm

from estlib.core.linalg import Array
from estlib.filters.multiestimate.gaussian_ball import ball_probability

TAIL = 7  # a Gaussian's length passes its mean by this many deviations at most exp(-7²/2) often


def on_sphere(angles: Array) -> Array:
    """Unit vectors. Coordinate ``k + 1`` has angle ``k``'s cosine, the earlier ones its sine."""
    one = np.ones((*angles.shape[:-1], 1))
    sines = np.concatenate([np.sin(angles), one], axis=-1)[..., ::-1].cumprod(axis=-1)[..., ::-1]
    return sines * np.concatenate([one, np.cos(angles)], axis=-1)


def patch_bounds(
    deviations: Array, offsets: Array, shrink: float, kappa: float, patches: Array, width: float
) -> tuple[Array, Array, Array]:
    """Each patch's bound, the angle to halve next, and its point with the least ``t``.

    A patch's rows are its least angles, its greatest, both in ``[0, π/2]``, and the signs of the
    coordinates but the first. Unless ``shrink`` is 0, ``s`` is ``shrink`` times the last
    coordinate. ``offsets`` has orthogonal columns, the longest first.
    """
    from scipy.special import ndtr

    low, high, signs = patches[:, 0], patches[:, 1], np.insert(patches[:, 2], 0, 1, axis=1)
    (count, d), rank, h = low.shape, offsets.shape[1], high - low
    ends = np.array(list(product((False, True), repeat=d)))
    x = on_sphere(np.where(ends, high[:, None], low[:, None])) * signs[:, None]
    m, r = x[..., :rank] @ offsets.T, kappa - shrink * x[..., -1]
    # Both derivatives of x in angle k are no longer than its arm, and end at coordinate k + 1.
    arms = np.append(np.sin(high[:, :0:-1]).cumprod(axis=1)[:, ::-1], np.ones((count, 1)), axis=1)
    sag, last = arms * h**2 / 8, np.arange(d) == d - 1
    gains = [norm(deviations[:, None] * offsets[:, : k + 2], 2) for k in range(d)]
    lengths = norm(offsets, axis=0)
    costs = sag * np.hypot(lengths[0], shrink * last)
    if rank > 1:  # Turning m to the first angle's nearer end is like turning e, which may be less.
        turn = TAIL * gains[0] / lengths[1] / 2 + abs(lengths[0] - lengths[1])
        costs[:, 0] = np.minimum(costs[:, 0], turn * h[:, 0])
    rows = x.reshape(-1, d + 1)
    _, first, which = np.unique(rows.view(f"V{8 * d + 8}").ravel(), True, True)
    cut, which = np.zeros(len(first)), which.ravel()
    np.maximum.at(cut, which, costs.sum(axis=1).repeat(2**d))
    means, radii = m.reshape(len(rows), -1)[first], r.ravel()[first] - cut
    concave = ball_probability(deviations, means, radii, width / 50)[0][which].reshape(count, -1)

    worst = high.copy()
    if shrink:
        longest = norm(on_sphere(high[:, :-1]) @ offsets.T, axis=1)
        best = np.arccos(np.minimum(kappa * shrink / (shrink**2 + longest**2), 1))
        worst[:, -1] = np.clip(best, low[:, -1], high[:, -1])
    point = on_sphere(worst) * signs
    t = (kappa - shrink * point[:, -1]) ** 2 - norm(point[:, :rank] @ offsets.T, axis=1) ** 2

    # The deviation of m·e is |b|. It lies between least and most, and |b'|, |b''| ≤ rates.
    b, largest = m * deviations, deviations.max()
    middle, rates, bulge = b.mean(axis=1), arms * gains, sag @ gains
    along = np.einsum("pcn,pn->pc", b, middle).min(1) / np.maximum(norm(middle, axis=1), 1e-150)
    least = np.maximum(along - bulge, deviations.min() * norm(m[:, 0], axis=1))
    most = np.minimum(norm(b, axis=2).max(axis=1) + bulge, gains[-1])
    room = t - (norm(deviations) + TAIL * largest) ** 2  # |e|² is nearly always less
    flat = ndtr(room / np.maximum(2 * np.where(room > 0, most, least), 1e-150))

    # Split Fourier's inversion integral at a frequency τ with (2 τ largest²)² = f / (1 - f). Beyond
    # it the characteristic function is below exp(-decay). Before, it is below exp(-c τ² |b|²), and
    # its exponent's derivatives are at most 4 τ² |b| |b'| and 4 τ² (|b'|² + |b| |b''|).
    decay = np.log(200 / width)
    use = np.flatnonzero((least > np.sqrt(2.5 * decay) * largest**2) & (largest > 1e-60))
    f = 2 * decay * (largest**2 / least[use, None]) ** 2
    c, ratio = 2 * (1 - f), rates[use] / least[use, None]
    errors = h[use] ** 2 / 8 * ((8 / c + 2) * ratio**2 + 2 * ratio) / (c * np.pi)
    # Only the imaginary part counts, and near a probability of one half the phase is small.
    phase = abs(t[use, None]) + deviations @ deviations + (4 + 10 / c) * largest**2
    errors *= np.minimum(4 / 3 * phase / (np.sqrt(c) * least[use, None]), 1)
    tail = 2 / np.pi * np.exp(-decay) * (2 - np.log(f[:, 0]) / 2)
    use, errors, tail = (a[errors.sum(axis=1) < 1] for a in (use, errors, tail))
    radii = np.sqrt(np.maximum(t[use, None] + (m[use] ** 2).sum(axis=2), 0)).ravel()
    p = ball_probability(deviations, m[use].reshape(-1, len(deviations)), radii, width / 50)[0]
    p = p.reshape(-1, 2**d)
    smooth = p.min(axis=1) - errors.sum(axis=1) - tail
    spreads = np.stack([abs(p[:, end] - p[:, ~end]).max(axis=1) for end in ends.T], axis=1)
    better = smooth > concave[use].min(axis=1)
    costs[use[better]] = (errors + spreads / 2)[better]
    flat[use] = np.maximum(flat[use], smooth)
    bounds = np.maximum(concave.min(axis=1), np.where(r.min(axis=1) >= 0, flat, 0))
    return bounds - np.exp(-(TAIL**2) / 2), costs.argmax(axis=1), point
