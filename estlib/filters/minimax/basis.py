"""A few matrices whose sums hold a whole set of noises, so that few errors need following."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from estlib.core.linalg import Array, symmetric
from estlib.core.sampled import SampledModel
from estlib.filters.minimax.noise_sets import _Vertices, admitted
from estlib.optimise.sets import SizedBox, SizedSet

BATCH = 512  # directions that a set is given at once


class NoiseBasis(NamedTuple):
    """``largest`` takes rows with a linear function's value at each part, and gives the maxima."""

    parts: Array
    largest: Callable[[Array], Array]


def basis_of(members: SizedSet, model: SampledModel) -> NoiseBasis:
    """The basis that a set names for itself, or else the entries that its members may have."""
    r = model.system.noises
    if own := getattr(members, "basis", None):
        return own
    checked = admitted(members, model)
    if isinstance(members, _Vertices) and len(members.vertices) <= r:
        return NoiseBasis(members.vertices, lambda values: values.max(axis=1))
    linked: Any = np.ones((r, r), bool)
    if isinstance(members, SizedBox):
        linked = (members.lower != 0) | (members.upper != 0)
    elif isinstance(members, _Vertices):
        linked = members.vertices.any(axis=0)
    for _ in range(r.bit_length()):  # whole blocks keep a direction semidefinite
        linked = linked @ linked
    i, j = np.nonzero(np.triu(linked))

    def largest(values: Array) -> Array:
        bounds = np.empty(len(values))
        for at in range(0, len(values), BATCH):
            some = values[at : at + BATCH]
            directions = np.zeros((len(some), r, r))
            directions[:, i, j] = directions[:, j, i] = some
            bounds[at : at + BATCH] = checked.maximise(_semidefinite(directions))[1]
        return bounds

    return NoiseBasis(symmetric(np.eye(r)[i, :, None] * np.eye(r)[j, None, :]), largest)


def _semidefinite(directions: Array) -> Array:
    """The directions without the negative part that rounding has left."""
    scale = np.sqrt(np.maximum(directions.diagonal(0, 1, 2), 0))[..., None]
    scale = scale * scale.mT
    unit = np.divide(directions, scale, out=np.zeros_like(scale), where=scale > 0).clip(-1, 1)
    values, vectors = np.linalg.eigh(unit)
    return symmetric(vectors * np.maximum(values, 0)[:, None] @ vectors.mT) * scale
