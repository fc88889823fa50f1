"""The exact law of scalar layers in series.

A layer's modulus over s and its compliance both have the form c + Σ w / (s + p) with c, w, p ≥ 0. One
inversion takes each to the other. So the layers are inverted, their compliances are added, and the sum is
inverted back. Each new pole is bracketed between two old ones and found as an offset from the nearer,
which keeps full relative accuracy whatever the contrast.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from femvisco.arrays import Array
from femvisco.errors import ComputationError
from femvisco.laws.relaxation import Relaxation

_SAME_POLE = 1e-13  # poles this close, relatively, are one pole that rounding has split
_BLOCK = 2**21  # entries of the largest work array


class _Stieltjes(NamedTuple):
    constant: float
    poles: Array
    weights: Array


def in_series(fractions: Sequence[float] | Array, layers: Sequence[Relaxation]) -> Relaxation:
    """The law a(s) = 1 / Σ fraction / layer(s)."""
    inverted = {id(layer): layer for layer in layers}
    known = {key: _invert(_modulus_over_s(layer)) for key, layer in inverted.items()}
    parts = [(fraction, known[id(layer)]) for fraction, layer in zip(fractions, layers, strict=True)]
    viscosity, poles, weights = _invert(
        _merged(
            sum(fraction * part.constant for fraction, part in parts),
            np.concatenate([part.poles for _, part in parts]),
            np.concatenate([fraction * part.weights for fraction, part in parts]),
        )
    )
    relaxing = poles > 0
    return Relaxation.scalar(weights[~relaxing].sum(), viscosity, poles[relaxing], weights[relaxing])


def _modulus_over_s(law: Relaxation) -> _Stieltjes:
    return _merged(law.viscosity[0, 0], np.append(0.0, law.rates), np.append(law.long_term, law.branches))


def _merged(constant: float, poles: Array, weights: Array) -> _Stieltjes:
    """Sort the poles, drop the weightless and join the equal."""
    order = np.argsort(poles)
    order = order[weights[order] > 0]
    poles, weights = poles[order], weights[order]
    starts = np.flatnonzero(np.diff(poles, prepend=-1.0) > _SAME_POLE * poles)
    return _Stieltjes(constant, poles[starts], np.add.reduceat(weights, starts) if len(starts) else weights)


def _invert(function: _Stieltjes) -> _Stieltjes:
    """1 / (s f(s)), which has a pole at each zero of f, and at 0 unless f has one there."""
    constant, poles, weights = function
    zeros, residues = [np.empty(0)], [np.empty(0)]
    if not len(poles) or poles[0] > 0:
        zeros.append(np.zeros(1))
        residues.append(np.array([1 / (constant + np.sum(weights / poles))]))
    gaps = np.arange(len(poles) if constant > 0 else len(poles) - 1)
    if len(gaps):
        for block in np.array_split(gaps, 1 + len(gaps) * len(poles) // _BLOCK):
            origin, offset = _zeros(function, block)
            zeros.append(poles[origin] + offset)
            distances = poles - poles[origin, None] - offset[:, None]
            residues.append(1 / (zeros[-1] * (weights / distances**2).sum(axis=1)))
    return _Stieltjes(0.0 if constant > 0 else 1 / weights.sum(), np.concatenate(zeros), np.concatenate(residues))


def _zeros(function: _Stieltjes, gaps: Array) -> tuple[Array, Array]:
    """The zero of f(−x) above each of the poles `gaps`: the nearer pole's index, and the offset from it."""
    constant, poles, weights = function
    if len(poles) == 1:
        return gaps, weights / constant

    def times_offset(offset: Array, origin: Array) -> Array:
        """offset · f(−x), which is smooth where x passes the pole `origin`."""
        distances = poles - poles[origin, None] - offset[:, None]
        distances[np.arange(len(origin)), origin] = np.inf
        return offset * (constant + (weights / distances).sum(axis=1)) - weights[origin]

    last = gaps == len(poles) - 1
    reach = np.append(np.diff(poles) / 2, 2 * weights.sum() / constant if constant > 0 else 0.0)[gaps]
    upper = (times_offset(reach, gaps) < 0) & ~last
    origin = gaps + upper
    reach = np.where(upper, -1.01, 1.01) * reach  # a zero may sit exactly in the middle
    found = find_root(
        lambda offset, origin: times_offset(offset.ravel(), origin.astype(int).ravel()).reshape(offset.shape),
        (np.minimum(reach, 0), np.maximum(reach, 0)),
        args=(origin,),
    )
    if not found.success.all():
        raise ComputationError("a pole of the laminate could not be found. Check the layers' magnitudes.")
    return origin, found.x
