"""Empirical cubature: a few points with positive weights that integrate given forces as all points do.

Hernández, Caicedo and Ferrer, Comput. Methods Appl. Mech. Engrg. 313 (2017) 687-722.
"""

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from femvisco.arrays import Array

_SPARE = 1.5  # this many times the wanted points are gathered, and the least useful are dropped again
_EXACT = 1e-13


def choose_points(stress: Array, strain: Array, integrals: Array, count: int) -> tuple[Array, Array]:
    """At most `count` points, and their weights, for the integrals of every stress field times every strain field.

    The integrands are never formed, since the product of those of two points is that of two small matrices.

    Args:
        stress: (points, components, stress fields).
        strain: (points, components, strain fields).
        integrals: (stress fields, strain fields).
        count: The most points to choose.
    """
    points, components, _ = stress.shape
    flat_stress, flat_strain = (x.reshape(points * components, -1) for x in (stress, strain))

    def products(point: int) -> Array:
        return ((flat_stress @ stress[point].T) * (flat_strain @ strain[point].T)).reshape(points, -1).sum(axis=1)

    pull = np.sum((flat_stress @ integrals) * flat_strain, axis=1).reshape(points, -1).sum(axis=1)
    squares = np.sum((stress @ stress.swapaxes(1, 2)) * (strain @ strain.swapaxes(1, 2)), axis=(1, 2))

    # Orthogonal least squares: add the point that explains most of what is left, by a pivoted Cholesky factorization.
    most = min(points, int(_SPARE * count))
    factor, target, chosen, left = np.zeros((most, points)), np.zeros(most), [], squares.copy()
    for k in range(most):
        gain = np.where((pull > 0) & (left > 1e-10 * squares), pull**2 / np.maximum(left, 1e-300), 0.0)
        best = int(gain.argmax())
        if gain[best] <= _EXACT * np.sum(integrals**2):
            break
        factor[k] = (products(best) - factor[:k, best] @ factor[:k]) / np.sqrt(left[best])
        target[k] = pull[best] / np.sqrt(left[best])
        pull, left = pull - target[k] * factor[k], left - factor[k] ** 2
        chosen.append(best)

    kept, target = np.array(chosen, int), target[: len(chosen)]
    columns = factor[: len(kept), kept] / np.sqrt(squares[kept])
    while len(kept):
        solution = nnls(columns, target, maxiter=100 * len(kept))[0]
        kept, columns, solution = kept[solution > 0], columns[:, solution > 0], solution[solution > 0]
        if len(kept) <= count:
            return kept, solution / np.sqrt(squares[kept])
        inverse = scipy.linalg.inv(scipy.linalg.qr(columns, mode="economic")[1])
        loss = solution**2 / np.sum(inverse**2, axis=1)  # of leaving each out
        useful = np.sort(np.argsort(loss)[1 + (len(kept) - count) // 5 :])
        kept, columns = kept[useful], columns[:, useful]
    return kept, np.zeros(0)
