"""The pole-residue law of a 2D or 3D cell. The cell is projected, truncated, and checked against direct solves."""

from collections.abc import Sequence

import numpy as np

from femvisco.arrays import Array
from femvisco.console import progress, warn
from femvisco.errors import ComputationError
from femvisco.laws.linear.relaxation import Relaxation
from femvisco.laws.thermal.properties import Expansion
from femvisco.micro.describe.structures import UnitCell
from femvisco.micro.reduce.expansion import ThermalStrains, composite_expansion
from femvisco.micro.reduce.projection import Projection, cell_frequencies, hardest_rates
from femvisco.micro.reduce.thinning import condense_within
from femvisco.micro.reduce.truncation import fewest_poles, relative_error, whitening
from femvisco.micro.solve.choice import linear_cell
from femvisco.parallel import on_root, world


class SolvedCell:
    """The law of a cell on one mesh or grid, within `tolerance`. All ranks make it and call its methods together."""

    def __init__(
        self, cell: UnitCell, phases: Sequence[Relaxation], tolerance: float, strains: ThermalStrains | None = None
    ) -> None:
        self.cell, self._phases, self._tolerance, self._strains = cell, phases, tolerance, strains
        self._s = s = cell_frequencies(phases)
        self.problem = linear_cell(cell, phases, np.stack([phase(s) for phase in phases], axis=1), tolerance, world())
        self._projection = projection = Projection(self.problem, phases, 0.2 * tolerance, strains)
        self.law, self._unused = on_root(
            lambda: _reduced(condense_within(*projection.roots(), 0.015 * tolerance), 0.8 * tolerance, s)
        )

    def expansion(self) -> Expansion | None:
        """The expansion of the cell, if the phases have thermal strains."""
        # Far above the tested frequencies, the small errors of an iterative solve act like an extra dashpot.
        strains, clamped, fastest = self._strains, self._projection.clamped, 1e3 * self._s[-1].imag
        return strains and on_root(
            lambda: composite_expansion(self.law, strains, clamped, 0.5 * self._tolerance, fastest)
        )

    def mesh_error(self) -> float:
        """Estimate how much too stiff the elements are, at the worst time and in the worst direction of strain."""
        shares = []
        for s in hardest_rates(self._phases):
            strains, moduli = whitening(self.law(s)).T, np.array([phase(s) for phase in self._phases])
            missing = self.problem.missing_energy(moduli, self._projection.fluctuations(s, strains), strains)
            shares.append(float(np.linalg.eigvalsh(missing)[-1]))
        return max(shares) * (1 + max(shares))  # relative to the true modulus, and not to that of the elements

    def checked_error(self) -> float:
        """The largest error of the law against direct solves, at frequencies that were not used to build it."""
        law, tolerance, errors = self.law, self._tolerance, []
        with progress("Checking against direct solves", len(self._unused)) as update:
            for at in self._unused if len(law.rates) or law.viscosity.any() else self._unused[1:2]:
                # A large cell is solved for one strain only. It combines all six, each scaled by its stiffness.
                strains = whitening(law(at)).T @ (np.eye(6) if self.problem.small else np.full((6, 1), 6**-0.5))
                direct = self.problem.direct_modulus(np.array([x(at) for x in self._phases]), strains, tolerance)
                errors.append(float(np.linalg.norm(direct - strains.T @ law(at) @ strains, 2)))
                update(len(errors))
        if not (error := max(errors)) < max(0.5, tolerance):
            raise ComputationError("the law is very far from a direct solve. Check that no part of the cell is loose.")
        if error > tolerance:
            warn(f"the law differs by {error:.2g} from a direct solve, which misses the tolerance of {tolerance:g}.")
        return error


def _reduced(full: Relaxation, tolerance: float, s: Array) -> tuple[Relaxation, Array]:
    """Truncate the law to the fewest poles, and choose three frequencies at which to check it.

    They lie between the frequencies `s`. Each has the largest error of truncation in one third of the range.
    """
    law, _ = fewest_poles(full, tolerance)
    between = 1j * np.sqrt(s.imag[1:] * s.imag[:-1])
    errors = relative_error(law(between), full(between))
    thirds = zip(np.array_split(between, 3), np.array_split(errors, 3), strict=True)
    return law, np.array([at[error.argmax()] for at, error in thirds])
