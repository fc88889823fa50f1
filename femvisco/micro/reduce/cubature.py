"""Empirical cubature: a few points with positive weights that give the same integrals as all points together.

See Hernández, Caicedo and Ferrer, Comput. Methods Appl. Mech. Engrg. 313 (2017) 687-722.
"""

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from femvisco.arrays import Array

_SPARE = 1.5  # this many times the wanted number of points are chosen, and the least useful are then dropped
_EXACT = 1e-13


def choose_points(stress: Array, strain: Array, integrals: Array, count: int) -> tuple[Array, Array]:
    """Choose at most `count` points and their weights, to integrate every stress field times every strain field.

    The integrands are never formed. Only their inner products between two points are needed, and each of these follows
    from two small matrices.

    Args:
        stress: The stress fields, (points, components, stress fields).
        strain: The strain fields, (points, components, strain fields).
        integrals: The exact integrals, (stress fields, strain fields).
        count: The most points to choose.
    """
    points, components, _ = stress.shape
    flat_stress, flat_strain = (x.reshape(points * components, -1) for x in (stress, strain))

    def products(point: int) -> Array:
        return ((flat_stress @ stress[point].T) * (flat_strain @ strain[point].T)).reshape(points, -1).sum(axis=1)

    correlation = np.sum((flat_stress @ integrals) * flat_strain, axis=1).reshape(points, -1).sum(axis=1)
    squares = np.sum((stress @ stress.swapaxes(1, 2)) * (strain @ strain.swapaxes(1, 2)), axis=(1, 2))

    # Orthogonal least squares, by a pivoted Cholesky factorization: add the point that reduces the error most.
    most = min(points, int(_SPARE * count))
    factor, target, chosen, left = np.zeros((most, points)), np.zeros(most), [], squares.copy()
    for k in range(most):
        gain = np.where((correlation > 0) & (left > 1e-10 * squares), correlation**2 / np.maximum(left, 1e-300), 0.0)
        best = int(gain.argmax())
        if gain[best] <= _EXACT * np.sum(integrals**2):
            break
        factor[k] = (products(best) - factor[:k, best] @ factor[:k]) / np.sqrt(left[best])
        target[k] = correlation[best] / np.sqrt(left[best])
        correlation, left = correlation - target[k] * factor[k], left - factor[k] ** 2
        chosen.append(best)

    # Find positive weights by nonnegative least squares. Drop the least useful points until few enough remain.
    kept, target = np.array(chosen, int), target[: len(chosen)]
    columns = factor[: len(kept), kept] / np.sqrt(squares[kept])
    while len(kept):
        solution = nnls(columns, target, maxiter=100 * len(kept))[0]
        kept, columns, solution = kept[solution > 0], columns[:, solution > 0], solution[solution > 0]
        if len(kept) <= count:
            return kept, solution / np.sqrt(squares[kept])
        inverse = scipy.linalg.inv(scipy.linalg.qr(columns, mode="economic")[1])
        loss = solution**2 / np.sum(inverse**2, axis=1)  # the error that dropping each point would add
        useful = np.sort(np.argsort(loss)[1 + (len(kept) - count) // 5 :])
        kept, columns = kept[useful], columns[:, useful]
    return kept, np.zeros(0)
