"""Time estlib against its peers, and print the tables of the benchmarks page as Markdown."""

import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import cases
import numpy as np

import estlib as el

ROUNDS = 21
series, regression = cases.one_series, cases.regression
# The work, the peer, the aim, and what makes the case.
RACES: list[tuple[str, str, int | None, Callable[[], cases.Case]]] = [
    (
        "Kalman filter, 4 states, 2 outputs, 100,000 steps, 10% of rows missing",
        "statsmodels",
        10,
        partial(series, 4, 2, 100_000, 0.1),
    ),
    ("The same, nothing missing", "statsmodels", 10, partial(series, 4, 2, 100_000, 0)),
    ("1,000 series of 200 steps", "simdkalman", 20, partial(cases.many_series, 0)),
    ("Recursive regression, 20,000 rows, 8 columns", "`RecursiveLS.filter`", 30, regression),
    ("Pankov and Miller's example, gap 1e-9", "Algorithm 1, gap 1e-3", 30, cases.minimax),
    ("`blue`, 2,000 readings and targets", "scikit-learn", 1, cases.kriging),
    (
        "The regression, with columns correlated by 0.99",
        "`RecursiveLS.filter`",
        None,
        partial(regression, correlation=0.99),
    ),
    (
        "1,000 series, each with its own 10% missing",
        "simdkalman",
        None,
        partial(cases.many_series, 0.1),
    ),
    ("4 states, only 100 steps", "statsmodels", None, partial(series, 4, 2, 100, 0.1)),
    (
        "40 states, 10 outputs, 5,000 steps, 10% missing",
        "statsmodels",
        None,
        partial(series, 40, 10, 5000, 0.1),
    ),
    ("The same, nothing missing", "statsmodels", None, partial(series, 40, 10, 5000, 0)),
]
FIRST_CALLS = """
import time, estlib as el
f = el.KalmanFilter(el.DiscreteSystem(1, 1), 1, cov0=1)
for call in (f.run, f.smooth, lambda y: el.recursive_gauss_markov([[1], [2]], y, 1)):
    start = time.perf_counter()
    call([1, 2])
    print(time.perf_counter() - start)
"""


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def seconds(*functions: Callable[[], object], rounds: int = ROUNDS) -> list[float]:
    """The median time of each function. They take turns, so that both meet the same machine."""
    times = np.empty((rounds, len(functions)))
    for i, j in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[j]()
        times[i, j] = time.perf_counter() - start
    return list(np.median(times, axis=0))


def races() -> None:
    header("Work", "Peer", "estlib (ms)", "Peer (ms)", "Ratio", "Aim")
    for work, peer, aim, make in RACES:
        case = make()
        for ours, theirs in zip(case.ours(), case.theirs(), strict=True):  # also the warm-up
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=case.tol * np.max(abs(theirs)))
        own, other = seconds(case.ours, case.theirs)
        verdict = "" if aim is None else f"{aim}×" + ("" if other >= aim * own else ", **missed**")
        row(work, peer, f"{1e3 * own:,.1f}", f"{1e3 * other:,.1f}", f"{other / own:.1f}×", verdict)


def held(*arrays: Any) -> int:
    """The bytes that some arrays hold, counting shared memory once."""
    total = reached = 0
    for start, end in sorted(map(np.lib.array_utils.byte_bounds, arrays)):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def growth() -> None:
    def filtering(method: str, steps: int) -> tuple[Callable[..., el.Track], tuple[Any, ...]]:
        *model, y = cases.tracking(4, 2, (steps,), 0.1)
        return getattr(cases.kalman(*model), method), (y,)

    def regressing(rows: int) -> tuple[Callable[..., el.Track], tuple[Any, ...]]:
        return partial(el.recursive_gauss_markov, noise=1), cases.regression_rows(rows)

    header("Work", "Length", "Time (ms)", "Peak memory (MB)", "Peak ÷ (input + result)")
    for work, length, make in [
        ("Kalman filter", 100_000, partial(filtering, "run")),
        ("Smoother", 100_000, partial(filtering, "smooth")),
        ("Recursive regression", 20_000, regressing),
    ]:
        for size in (length, 10 * length):
            function, data = make(size)
            function(*data)
            (duration,) = seconds(partial(function, *data), rounds=7)
            tracemalloc.start()
            t = function(*data)
            peak = tracemalloc.get_traced_memory()[1] + held(*data)
            tracemalloc.stop()
            needed = held(*data, t.times, t.value, t.cov, t.predicted, t.predicted_cov)
            row(
                work,
                f"{size:,}",
                f"{1e3 * duration:,.1f}",
                f"{peak / 1e6:,.0f}",
                f"{peak / needed:.2f}",
            )


def first_calls() -> None:
    header("First call (s)", "Filter", "Then the smoother", "Then recursive regression")
    with tempfile.TemporaryDirectory() as cache:
        for when in ("Compiling", "From the cache, in a new process"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            times = subprocess.check_output([sys.executable, "-c", FIRST_CALLS], env=environment)
            row(when, *(f"{float(t):.1f}" for t in times.split()))


if __name__ == "__main__":
    packages = "numpy", "scipy", "numba", "statsmodels", "simdkalman", "scikit-learn"
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()},",
        ", ".join(f"{name} {version(name)}" for name in packages) + ".",
    )
    races()
    growth()
    first_calls()
