"""Linear systems in continuous and in discrete time."""

from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_array, as_matrix, as_times, require_fits
from estlib.core.coefficients import (
    Coefficient,
    CoefficientLike,
    Coefficients,
    as_coefficient,
    combine,
    common_steps,
    evaluate,
    shape_of,
)
from estlib.core.errors import EstlibError
from estlib.core.frozen import Frozen
from estlib.core.linalg import Array, blocks
from estlib.core.noise import NoiseLike, Split, as_noise
from estlib.core.sampling import sample_increments, sample_points


class System(Frozen):
    """What the two kinds of system share. Absent inputs are matrices with no columns."""

    continuous: ClassVar[bool]
    A: Coefficient
    B: Coefficient
    C: Coefficient
    D: Coefficient
    E: Coefficient
    F: Coefficient
    G: Coefficient
    H: Coefficient
    states: int
    outputs: int
    known_inputs: int
    uncertain_inputs: int
    noises: int
    time_varying: bool
    _split: Split

    def _build(self, **given: Any) -> None:
        def read(name: str, rows: int | None, columns: int | None) -> Coefficient:
            return as_coefficient(given[name], (rows, columns), name, self.continuous, as_matrix)

        n = shape_of(read("A", None, None))[1]
        found = {"A": read("A", n, n), "C": read("C", None, n)}
        m = shape_of(found["C"])[0]
        require_fits(2 * (n + m) ** 2, f"the noise of {n:,} states and {m:,} outputs")
        for upper, lower in ("BD", "EF", "GH"):
            width = None
            for name, rows in ((upper, n), (lower, m)):
                if given[name] is not None:
                    found[name] = read(name, rows, width)
                    width = shape_of(found[name])[1]
            if upper != "G":
                found.setdefault(upper, np.zeros((n, width or 0)))
                found.setdefault(lower, np.zeros((m, width or 0)))
        measured = None
        if "G" not in found or "H" not in found:
            G, H = found.get("G", np.eye(n)), found.get("H", np.eye(m))
            measured = shape_of(H)[1]
            after, before = np.zeros((n, measured)), np.zeros((m, shape_of(G)[1]))
            found["G"] = combine(lambda M: blocks([[M, after]]), G)
            found["H"] = combine(lambda M: blocks([[before, M]]), H)
        self._set(
            **found,
            _split=(shape_of(found["G"])[1], measured),
            states=n,
            outputs=m,
            known_inputs=shape_of(found["B"])[1],
            uncertain_inputs=shape_of(found["E"])[1],
            noises=shape_of(found["G"])[1],
            time_varying=common_steps(found) is not None or any(map(callable, found.values())),
        )

    def coefficients(self, times: ArrayLike) -> Coefficients:
        """``A`` to ``H`` at a vector of times or steps, as stacks (of length 1 where constant)."""
        return Coefficients(
            *(evaluate(getattr(self, name), times, name) for name in Coefficients._fields)
        )

    def noise_matrix(self, noise: NoiseLike) -> Coefficient:
        """The checked covariance or intensity of ``w``: a matrix, a stack or a function of time."""
        return as_noise(noise, self._split, "noise", self.continuous)

    def __repr__(self) -> str:
        sizes = ("states", "outputs", "known_inputs", "uncertain_inputs", "noises")
        shown = ", ".join(f"{size}={getattr(self, size)}" for size in sizes if getattr(self, size))
        return f"<{type(self).__name__}: {shown}>"


class DiscreteSystem(System):
    """A linear system in discrete time.

    ::

        x[k+1] = A x[k] + B u[k] + E v[k] + G w[k]
        y[k]   = C x[k] + D u[k] + F v[k] + H w[k]

    ``u`` is a known input, ``v`` an uncertain one and ``w`` white noise. The sizes of ``x``, ``y``,
    ``u``, ``v`` and ``w`` are ``.states``, ``.outputs``, ``.known_inputs``, ``.uncertain_inputs``
    and ``.noises``. ``.time_varying`` and ``.continuous`` say what kind of system this is.

    Parameters
    ----------
    A, C : shapes (n, n) and (m, n)
        Any coefficient may be a stack of matrices with time first. Stacks share one length.
    B, D, E, F : n or m rows, optional
        One that is left out is zero.
    G, H : shapes (n, r) and (m, r), optional
        Given together, they act on the same ``w``. Otherwise ``w`` is process noise stacked on
        measurement noise, each with its own matrix, and one that is left out is the identity.

    Examples
    --------
    >>> import estlib as el
    >>> el.DiscreteSystem([[1, 1], [0, 1]], [[1, 0]])
    <DiscreteSystem: states=2, outputs=1, noises=3>
    """

    continuous = False

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        *,
        B: ArrayLike | None = None,
        D: ArrayLike | None = None,
        E: ArrayLike | None = None,
        F: ArrayLike | None = None,
        G: ArrayLike | None = None,
        H: ArrayLike | None = None,
    ) -> None:
        self._build(A=A, B=B, C=C, D=D, E=E, F=F, G=G, H=H)


class ContinuousSystem(System):
    """A linear system in continuous time, which starts at ``t = 0``.

    ::

        dx = (A x + B u + E v) dt + G dw
        dz = (C x + D u + F v) dt + H dw

    Parameters
    ----------
    A, C, B, D, E, F, G, H
        As for :class:`DiscreteSystem`, whose attributes and methods this class shares. But a
        coefficient that varies is a function of ``t``.
    breaks : vector, optional
        The times at which a coefficient or the noise jumps or has a kink. Between them the
        functions must be smooth: a short pulse that is not declared here can be missed.

    Examples
    --------
    >>> import estlib as el
    >>> el.ContinuousSystem(lambda t: -1 if t < 2 else -3, 1, breaks=[2])
    <ContinuousSystem: states=1, outputs=1, noises=2>
    """

    continuous = True
    breaks: Array

    def __init__(
        self,
        A: CoefficientLike,
        C: CoefficientLike,
        *,
        B: CoefficientLike | None = None,
        D: CoefficientLike | None = None,
        E: CoefficientLike | None = None,
        F: CoefficientLike | None = None,
        G: CoefficientLike | None = None,
        H: CoefficientLike | None = None,
        breaks: ArrayLike = (),
    ) -> None:
        self._build(A=A, B=B, C=C, D=D, E=E, F=F, G=G, H=H)
        self._set(breaks=np.unique(as_array(breaks, "breaks")))

    def sample(
        self,
        times: ArrayLike,
        noise: NoiseLike,
        *,
        readings: Literal["increments", "points"] = "increments",
    ) -> tuple[DiscreteSystem, Array]:
        """The exact discrete system for ``x[k] = x(times[k])``, and its noise covariances.

        The inputs ``u`` and ``v`` are held constant from one time to the next.

        Parameters
        ----------
        times : shape (N,)
            Sorted, at any spacing.
        noise : matrix, function of ``t``, or Noise
            The intensity of ``w``.
        readings : "increments" or "points"
            With "increments", ``y[k] = z(times[k+1]) - z(times[k])``, for N - 1 steps. With
            "points", a sensor reads ``C x + D u + F v`` at each of the N times, and
            ``H noise H'`` is the covariance of one reading, not an intensity.

        Examples
        --------
        >>> import estlib as el
        >>> walk = el.ContinuousSystem(0, 1)
        >>> system, noise = walk.sample([0, 1, 4], el.Noise(2, 0.5), readings="points")
        >>> noise[1]
        array([[6. , 0. ],
               [0. , 0.5]])
        """
        samplers = {"increments": sample_increments, "points": sample_points}
        if readings not in samplers:
            raise EstlibError(f'readings must be "increments" or "points", got {readings!r}')
        times = as_times(times)
        if readings == "increments" and len(times) < 2:
            raise EstlibError("times must have at least two entries to give an increment")
        c, cov = samplers[readings](self, self.noise_matrix(noise), times)
        present = {name: M for name, M in c._asdict().items() if M.size and name not in "GH"}
        return DiscreteSystem(**present), cov


def as_system(system: object) -> ContinuousSystem | DiscreteSystem:
    """The argument, if it is a system."""
    if not isinstance(system, ContinuousSystem | DiscreteSystem):
        raise EstlibError(
            f"system must be a ContinuousSystem or a DiscreteSystem, got {type(system).__name__}"
        )
    return system
