"""The usual models of a series: a level, perhaps a slope, and seasons."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estlib.core.checks import as_array, as_count, require_fits
from estlib.core.errors import EstlibError
from estlib.core.linalg import Array
from estlib.core.systems import ContinuousSystem, DiscreteSystem

MOST = 12  # harmonics that a season has by default


class _Named:
    """What a structural model adds to a system."""

    names: tuple[str, ...]
    parts: Array
    part_names: tuple[str, ...]
    seasons: tuple[float, ...]


class TimedStructural(ContinuousSystem, _Named):
    """A structural model that is read at any times."""


class Structural(DiscreteSystem, _Named):
    """A structural model with even steps. :func:`structural` makes it."""

    _harmonics: tuple[int, ...]

    def at_any_times(self) -> TimedStructural:
        """The same model in continuous time, with ``readings="points"``."""
        return _build(TimedStructural, "slope" in self.names, self.seasons, self._harmonics)


def structural(
    slope: bool = False, seasons: ArrayLike = (), harmonics: ArrayLike | None = None
) -> Structural:
    """A level, perhaps a slope, and seasons of any period, each of which may wander.

    The reading is the level, plus the seasons, plus noise. A season is a sum of harmonics, each a
    pair of states that turn. See :doc:`/book/from-data/fitting`.

    Parameters
    ----------
    slope : bool
        Whether the level has a slope.
    seasons : number or sequence of numbers
        The periods, which are at least 2 and need not be whole. They count steps, or if
        :func:`fit_noise` is given ``times``, units of time: days for dates.
    harmonics : number, or one for each season
        By default, as many as fit, which is half the period, but at most 12. A harmonic that a
        shorter season has too is left to that one.

    Returns
    -------
    DiscreteSystem
        It also has the ``.names`` of its states, its ``.seasons``, and the ``.parts`` of its noise
        with their ``.part_names``: the level, the slope, each season, and last the reading's noise.
        ``.at_any_times()`` gives the continuous system that is used with ``times``. There the
        variances of all parts but the last are per unit of time.

    Examples
    --------
    >>> import estlib as el
    >>> el.structural(slope=True, seasons=4).names
    ('level', 'slope', 'season 4 cos 1', 'season 4 sin 1', 'season 4 cos 2')
    """
    if not isinstance(slope, bool | np.bool_):
        raise EstlibError(f"slope must be True or False, got {slope!r}")
    periods = np.atleast_1d(as_array(seasons, "seasons"))
    if periods.ndim > 1 or (periods < 2).any():
        raise EstlibError(f"seasons must list periods of at least 2, got {seasons!s}")
    counts: Any = (
        np.minimum(periods // 2, MOST) if harmonics is None else as_array(harmonics, "harmonics")
    )
    if counts.shape not in [(), periods.shape] or (harmonics is not None and not len(periods)):
        raise EstlibError(
            f"harmonics must be one number, or one for each of {len(periods)} seasons"
        )
    counts = tuple(as_count(count, "harmonics") for count in np.broadcast_to(counts, periods.shape))
    for period, count in zip(periods, counts, strict=True):
        if 2 * count > period:
            raise EstlibError(
                f"a season of {period:g} has at most {period // 2:g} harmonics, not {count}"
            )
    model = _build(Structural, bool(slope), tuple(periods.tolist()), counts)
    model._set(_harmonics=counts)
    return model


def _build(kind: Any, slope: bool, seasons: tuple[float, ...], harmonics: tuple[int, ...]) -> Any:
    timed = kind is TimedStructural
    require_fits(20 * sum(harmonics) ** 2, f"a model with {sum(harmonics):,} harmonics")
    # Each state has a name, the part that moves it, and its weight in the reading.
    states = [("level", "level", 1.0)] + [("slope", "slope", 0.0)] * slope
    turns: list[tuple[int, float]] = []
    taken: list[float] = []
    for period, count in sorted(zip(seasons, harmonics, strict=True)):
        part = f"season {period:g}"
        new = [j for j in range(1, count + 1) if not np.isclose(j / period, taken, 1e-12, 0).any()]
        if not new:
            raise EstlibError(f"{part} adds no harmonic to the other seasons")
        for j in new:
            taken.append(j / period)
            turns.append((len(states), 2 * np.pi * j / period))
            states.append((f"{part} cos {j}", part, 1.0))
            if timed or 2 * j < period:  # even steps never see the sine of a half turn
                states.append((f"{part} sin {j}", part, 0.0))
    names, movers, C = zip(*states, strict=True)
    A = np.zeros((len(C), len(C))) if timed else np.eye(len(C))
    A[0, 1 : 1 + slope] = 1
    for i, angle in turns:
        cos, sin = (0, angle) if timed else (np.cos(angle), np.sin(angle))
        size = 1 + (i + 1 < len(C) and not C[i + 1])
        A[i : i + size, i : i + size] = np.array([[cos, sin], [-sin, cos]])[:size, :size]
    model = kind(A, [C], **({"readings": "points"} if timed else {}))
    part_names = (*movers[: 1 + slope], *(f"season {period:g}" for period in seasons), "noise")
    parts = np.array([np.diag(1.0 * np.equal([*movers, "noise"], part)) for part in part_names])
    model._set(names=names, parts=parts, part_names=part_names, seasons=seasons)
    return model
