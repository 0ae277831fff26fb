"""Tests of whether a filter's innovations look like white Gaussian noise, as they should."""

from typing import Any, NamedTuple

import numpy as np

from estlib.core.errors import optional
from estlib.core.linalg import Array, diagonal
from estlib.core.results import Track

LEAST = 8  # innovations that a test needs
PLAIN = 0.002  # a model plainly does not fit at this p-value, shared among the tests


class Check(NamedTuple):
    """One test of one output: the ``size`` of the effect, its ``p_value``, and if it ``failed``."""

    output: str
    name: str
    size: float
    p_value: float
    failed: bool


class Checks(tuple[Check, ...]):
    """Three tests of each output's standardised innovations.

    ``correlation``
        The largest autocorrelation, and Ljung and Box's test of all the lags.
    ``spread``
        The variance of the last third over that of the first, and its F test.
    ``tails``
        The excess kurtosis, and Anscombe and Glynn's test for too much.

    A test has ``failed`` if its p-value is below 0.002 over the number of tests, and the effect is
    large enough to matter: a correlation of 0.1, a ratio of 1.5, or an excess kurtosis of 1. With
    too few innovations its numbers are NaN. ``.ok`` says that none failed, and ``.to_frame()``
    gives a table.
    """

    @property
    def ok(self) -> bool:
        return not any(check.failed for check in self)

    def to_frame(self) -> Any:
        return optional("pandas").DataFrame(self).set_index(["output", "name"])

    def complaint(self) -> str:
        """What the failed tests found, and what may cause it."""
        found = {
            "correlation": "are correlated (by {:.2f}): a slope or a season may be missing, or the "
            "sensor's error may persist from one reading to the next",
            "spread": "change their variance (by a factor of {:.2g}): try the logarithm of the "
            "data, or a shorter stretch",
            "tails": "have heavy tails (an excess kurtosis of {:.1f}): look for outliers or jumps",
        }
        failed = (check for check in self if check.failed)
        return "; ".join(
            f"the innovations of {c.output} {found[c.name].format(c.size)}" for c in failed
        )

    def __repr__(self) -> str:
        lines = (
            f"{c.output}: {c.name:<11} {c.size:6.2f}   p = {c.p_value:.2g}{'   failed' * c.failed}"
            for c in self
        )
        return "\n".join(lines)


def check_innovations(
    track: Track, columns: tuple[str, ...], fitted: int = 0, period: float = 0
) -> Checks:
    """The checks of a run. ``fitted`` ratios of variances came from it; ``period`` counts rows."""
    assert track.innovation is not None
    checks = []
    for i, output in enumerate(columns if track.innovation_cov is not None else ()):
        assert track.innovation_cov is not None
        variance = diagonal(track.innovation_cov)[:, i]
        z = track.innovation[:, i] / np.sqrt(np.where(variance > 0, variance, np.nan))
        present = z[~np.isnan(z)]
        enough = len(present) >= LEAST and present.std() > 0
        for name, test, large in (
            ("correlation", lambda z=z: _correlation(z, fitted, period), lambda r: abs(r) > 0.1),
            ("spread", lambda z=present: _spread(z), lambda ratio: not 1 / 1.5 < ratio < 1.5),
            ("tails", lambda z=present: _tails(z), lambda excess: excess > 1),
        ):
            size, p = map(float, test() if enough else (np.nan, np.nan))
            checks.append(
                Check(output, name, size, p, p < PLAIN / 3 / len(columns) and large(size))
            )
    return Checks(checks)


def _correlation(z: Array, fitted: int, period: float) -> tuple[float, float]:
    from scipy.special import chdtrc

    present = ~np.isnan(z)
    count = present.sum()
    if 2 * count < len(z) - present.argmax():  # few rows have neighbours, so count readings instead
        z, present = z[present], present[present]
    # The mean stays in, since innovations that are all of one sign are a misfit too.
    z = np.nan_to_num(z) / np.sqrt(np.mean(z[present] ** 2))
    lags = np.arange(1, min(max(24, int(2 * period)), 200, max(count // 4, 2)) + 1)
    sums, pairs = (np.array([x[lag:] @ x[:-lag] for lag in lags]) for x in (z, 1.0 * present))
    sums, pairs = sums[pairs > 0], pairs[pairs > 0]
    if not len(pairs):
        return np.nan, np.nan
    statistic = (sums**2 / pairs).sum() * (count + 2) / count
    strongest = (sums**2 / pairs).argmax()
    freedom = max(len(pairs) - fitted, (len(pairs) + 1) // 2)
    return float(sums[strongest] / pairs[strongest]), chdtrc(freedom, statistic)


def _spread(z: Array) -> tuple[float, float]:
    from scipy.special import fdtr

    third = len(z) // 3
    ratio = float((z[-third:] @ z[-third:] + 1e-300) / (z[:third] @ z[:third] + 1e-300))
    return ratio, 2 * fdtr(third, third, min(ratio, 1 / ratio))


def _tails(z: Array) -> tuple[float, float]:
    """The test is that of ``scipy.stats.kurtosistest``, which takes longer than a small fit."""
    from scipy.special import ndtr

    n, centred = float(len(z)), z - z.mean()
    kurtosis = np.mean(centred**4) / np.mean(centred**2) ** 2
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (kurtosis - 3 * (n - 1) / (n + 1)) / np.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    root = np.cbrt((1 - 2 / a) / max(1 + x * np.sqrt(2 / (a - 4)), 1e-9))
    return kurtosis - 3, ndtr(-(1 - 2 / (9 * a) - root) / np.sqrt(2 / (9 * a)))
