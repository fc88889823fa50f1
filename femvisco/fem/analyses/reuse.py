"""When the factor of a linear structure can serve a step of another length.

Both matrices are sums over the same cells. So the ratios of their energies lie between the least and the largest
ratio of the regions' tangents and of the masses, which bounds the condition number of one over the other.
"""

from collections.abc import Sequence

import numpy as np

from femvisco.arrays import Array

_FEWEST_UNKNOWNS = 10_000  # below which a new factor costs too little to matter
_WIDEST = 20.0  # of that condition number


class FactorReuse:
    """Remembers the tangents and the step for which the present factor was made."""

    def __init__(self, dimension: int, unknowns: int, *, inertial: bool) -> None:
        self._costly, self._inertial = dimension > 1 and unknowns >= _FEWEST_UNKNOWNS, inertial
        self._tangents: Array | None = None
        self._dt = 0.0

    def note(self, tangents: Sequence[Array], dt: float) -> None:
        """A factor is about to be made for these."""
        self._tangents, self._dt = np.array(tangents), dt

    def multiple(self, tangents: Sequence[Array]) -> float | None:
        """The number by which the new matrix is the old one, if there is one, as for a law with a Poisson's ratio."""
        if self._tangents is None or self._inertial:
            return None
        new, old = np.ravel(tangents), self._tangents.ravel()
        ratio = new[largest := np.abs(old).argmax()] / old[largest]
        return ratio if np.allclose(new, ratio * old, rtol=1e-12, atol=1e-15 * abs(new[largest])) else None

    def near_multiple(self, tangents: Sequence[Array], dt: float) -> float:
        """About that number, if the old factor is a good preconditioner for the new matrix; otherwise 0."""
        if self._tangents is None or not self._costly:
            return 0.0
        try:
            ratios = np.linalg.eigvals(np.linalg.solve(self._tangents, np.array(tangents))).real.ravel()
        except np.linalg.LinAlgError:
            return 0.0
        ratios = np.append(ratios, [(self._dt / dt) ** 2] * self._inertial)
        return float(ratios.max() + ratios.min()) / 2 if ratios.max() <= _WIDEST * ratios.min() else 0.0
