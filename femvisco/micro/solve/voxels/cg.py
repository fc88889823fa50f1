"""Conjugate gradients that stop on the error in energy, which is the error of the effective modulus."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.micro.solve.vectors import add_to, inner

MOST_ITERATIONS = 5000
_SAFETY_FACTOR = 3.0  # the observed flexibility is multiplied by this, since it is only an estimate


class Outcome(NamedTuple):
    """The result of a solve of Kx = f.

    Attributes:
        energy: xᵀKx.
        flexibility: The flexibility that was given, or a larger one that was observed during the iterations.
    """

    solution: Array
    energy: float
    flexibility: float
    converged: bool
    iterations: int


def conjugate_gradients(
    stiffness: Callable[[Array], Array],
    green: Callable[[Array], Array],
    forces: Array,
    flexibility: float,
    *,
    absolute: float = 0.0,
    relative: float = 0.0,
    most: int | None = None,
) -> Outcome:
    """Iterate until the energy of the error is below `absolute`, or below `relative` times the energy of the solution.

    The energy of the error is at most `flexibility` times rᴴGr, where r is the residual and G is the preconditioner
    `green`. Without pores, the softest phase determines this factor. With pores it can be larger, so it is also
    estimated during the iterations: the error of an earlier step equals the energy that all later steps add (Hestenes
    and Stiefel, J. Res. Natl. Bur. Stand. 49 (1952) 409-436).

    For a complex symmetric stiffness the steps are the same, with no conjugates in the products (van der Vorst and
    Melissen, IEEE Trans. Magn. 26 (1990) 706-708). `forces` are overwritten with the residual.
    """
    residual, solution, direction = forces, np.zeros_like(forces), np.zeros_like(forces)
    energies, norms = np.zeros(MOST_ITERATIONS + 1, complex), np.zeros(MOST_ITERATIONS)
    relative = max(relative, float(30 * np.finfo(forces.dtype).eps) ** 2)  # rounding prevents a smaller error
    last = np.array(np.inf)
    for step in range(most or MOST_ITERATIONS):
        preconditioned = green(residual)
        product = inner(residual, preconditioned)
        norms[step] = abs(inner(residual.conj(), preconditioned) if np.iscomplexobj(residual) else product)
        seen = np.abs(energies[step] - energies[:step]) / norms[:step]
        flexibility, energy = max(flexibility, _SAFETY_FACTOR * seen.max(initial=0.0)), abs(energies[step])
        if flexibility * norms[step] <= max(absolute, relative * energy):
            return Outcome(solution, energy, flexibility, True, step)
        add_to(preconditioned, product / last, direction)
        direction, last = preconditioned, product
        pushed = stiffness(direction)
        length = product / inner(direction, pushed)
        if not np.isfinite(length):
            break
        add_to(solution, length, direction)
        add_to(residual, -length, pushed)
        energies[step + 1] = energies[step] + length * product
        del pushed
    return Outcome(solution, np.nan, flexibility, False, step)
