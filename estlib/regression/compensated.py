"""Inner products as if in twice the working precision, from float64 operations alone."""

import numpy as np

from estlib.core.linalg import Array


def _halves(a: Array) -> tuple[Array, Array]:
    """Two numbers of 26 bits that add up to ``a``, so that their products are exact."""
    shifted = a * (2.0**27 + 1)
    high = shifted - (shifted - a)
    return high, a - high


def sum_of_products(a: Array, b: Array) -> Array:
    """``(a * b).sum(axis=0)``, with the rounding error of every product and sum added back."""
    return sum_and_error(a, b).sum(axis=0)


def sum_and_error(a: Array, b: Array) -> Array:
    """The rounded sum of the products, stacked on what rounding took from it."""
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        parts = np.concatenate([a.real, a.imag])
        real = sum_and_error(parts, np.concatenate([b.real, -b.imag]))
        return real + 1j * sum_and_error(parts, np.concatenate([b.imag, b.real]))
    terms, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    lost = (a1 * b1 - terms + a1 * b2 + a2 * b1 + a2 * b2).sum(axis=0)  # Dekker's product
    while half := len(terms) // 2:
        left, right = terms[:half], terms[half : 2 * half]
        total = left + right
        taken = total - left
        lost += ((left - (total - taken)) + (right - taken)).sum(axis=0)  # Knuth's sum
        terms = np.concatenate([total, terms[2 * half :]])
    return np.stack([terms[0], lost])
