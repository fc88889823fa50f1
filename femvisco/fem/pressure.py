"""The mixed displacement-pressure formulation, for any law.

Displacement elements lock when a law keeps its volume, as rubber and plastic flow do, because they ask for that at
every quadrature point. Here each point gets a change of volume η of its own, so that its law sees the strain
ε(u) + η m, where m is the unit tensor over its trace. Two equations determine η:

    m·σ = p        at each point: the mean stress is a field p, with fewer values than there are points;
    ∫ q η = 0      for all such fields q: as far as they can tell, the volume is that of the displacement.

For an isotropic elastic law this is the u/p formulation (Sussman and Bathe, Comput. Struct. 26 (1987) 357-409).
p is linear in each cell, and continuous inside each region. With quadratic displacements that is the Taylor-Hood
element. Linear displacements need a `Stabilization`.

η is eliminated at each point. With the tangent C, let k = m·Cm, c = Cm / k and r = Cᵀm / k. If the point's
mean stress falls short of p by g, the first equation gives its correction,

    δη = (g + δp) / k − r·ε(δu),

and what remains is a saddle point problem, in which only the last block holds the large bulk modulus:

    ∫ ε(v)·(C − k c rᵀ) ε(δu) + ∫ ε(v)·c δp = (unbalanced force) − ∫ ε(v)·c g,
    ∫ q r·ε(δu)               − ∫ q δp / k  = ∫ q η + ∫ q g / k.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link to)

import dolfinx
import numpy as np
from dolfinx import fem

from femvisco.arrays import Array
from femvisco.fem.assembly import Assembler, assemble_matrix
from femvisco.fem.bindings import renumbered_space
from femvisco.fem.fused import FusedPoints
from femvisco.fem.jit import compile_form
from femvisco.fem.kinematics import Bar
from femvisco.fem.quadrature import Quadrature
from femvisco.fem.regions import RegionNodes
from femvisco.fem.sampling import Sites
from femvisco.fem.schemes import Step
from femvisco.laws import mandel
from femvisco.laws.interface import Law
from femvisco.laws.moduli import shear_law


class Condensed(NamedTuple):
    """What the elimination of η leaves beside the tangent. Each has a row for each cell, or for each point.

    Attributes:
        coupling: c, (rows, driven).
        transposed: r, (rows, driven).
        bulk_compliance: 1 / k, (rows,).
        shear: The mean shear modulus, (rows,).
    """

    coupling: Array
    transposed: Array
    bulk_compliance: Array
    shear: Array


class Pressure:
    """The field p, and its part of the equations.

    Attributes:
        identity: The unit tensor, in the driven components.
        unit: m.
        owned: The number of this rank's own values of p.
    """

    def __init__(self, assembler: Assembler, quadrature: Quadrature, region_of_cell: Array, degree: int = 1) -> None:
        """With `degree` 0, p is constant in each cell."""
        self._assembler, self.quadrature, forms = assembler, quadrature, assembler.forms
        self.identity = mandel.IDENTITY[list(forms.kinematics.driven)]
        self.unit = self.identity / self.identity.sum()
        whole = fem.functionspace(quadrature.mesh, ("Lagrange", 1) if degree else ("DG", 0))
        self.nodes = RegionNodes(whole, region_of_cell)
        self.space = renumbered_space(whole, self.nodes.index_map, self.nodes.cells)
        self.owned, self._vector = self.nodes.index_map.size_local, dolfinx.la.vector(self.nodes.index_map)
        self._to_points = Sites.of(quadrature).nodal(self.space)

        by_cell = assembler.tangent.by_cell
        self._coupling = quadrature.field(self.unit.shape, by_cell=by_cell)
        self._bulk, self._shear = quadrature.field((), by_cell=by_cell), quadrature.field((), by_cell=True)
        self._coupling_form = compile_form(forms.pressure_coupling(self._coupling.function, self.space))
        self._compliance_form = compile_form(
            forms.pressure_compliance(self._bulk.function, self._shear.function, self.space)
        )

    def condense(self) -> Condensed:
        """Replace the assembler's tangent C by C − k c rᵀ."""
        tangent = self._assembler.tangent.values
        pushed, felt = tangent @ self.unit, self.unit @ tangent
        compliance = 1 / (pushed @ self.unit)
        coupling = pushed * compliance[:, None]
        tangent -= coupling[:, :, None] * felt[:, None, :]
        shear = np.einsum("pii->p", tangent) / (2 * len(self.unit) - 2)
        return Condensed(
            coupling, felt * compliance[:, None], compliance, np.maximum(shear, 1e-15 * np.abs(1 / compliance))
        )

    def coupling_matrix(self, coupling: Array, matrix: Any = None) -> Any:
        """The matrix of ∫ ε(v)·c p."""
        self._coupling.values[:] = coupling
        return assemble_matrix(self._coupling_form, matrix)

    def compliance_matrix(
        self, bulk_compliance: Array | float, shear_compliance: Array | float, matrix: Any = None
    ) -> Any:
        """The matrix of `Forms.pressure_compliance`. The shear compliance is given for each cell."""
        self._bulk.values[:], self._shear.values[:] = bulk_compliance, shear_compliance
        return assemble_matrix(self._compliance_form, matrix)

    def loads(self, condensed: Condensed, shortfall: Array) -> tuple[Array, Array]:
        """∫ ε(v)·c g and ∫ q g / k, for the `shortfall` g. This overwrites the assembler's stress."""
        np.multiply(self._by_point(condensed.coupling), shortfall[:, None], out=self._assembler.stress.values)
        return self._assembler.internal_force(), self.integrate(self._by_point(condensed.bulk_compliance) * shortfall)

    def dilatation(self, condensed: Condensed, shortfall: Array, pressure: Array, strain: Array) -> Array:
        """δη, from g, δp and ε(δu)."""
        yielded = self._by_point(condensed.bulk_compliance) * (shortfall + self.at_points(pressure))
        return yielded - np.einsum("pi,pi->p", self._by_point(condensed.transposed), strain)

    def with_ghosts(self, owned: Array) -> Array:
        """Values of p at all of this rank's nodes; valid until the next call."""
        self._vector.array[: self.owned] = owned
        self._vector.scatter_forward()
        return self._vector.array

    def at_points(self, pressure: Array) -> Array:
        return self._to_points @ self.with_ghosts(pressure)

    def integrate(self, values: Array) -> Array:
        """∫ q f for each of this rank's own q, with f given at the points."""
        self._vector.array[:] = (self.quadrature.volumes * values) @ self._to_points
        self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._vector.array[: self.owned].copy()

    def _by_point(self, values: Array) -> Array:
        return np.repeat(values, self.quadrature.per_cell, axis=0) if self._assembler.tangent.by_cell else values


class Stabilization:
    """Lets a pressure gradient move a little volume, which linear elements need for a pressure without oscillations.

    The constraint becomes ∫ q η + ∫ τ ∇q·∇z = 0, with z = p / G. A polymer's shear modulus G falls a thousandfold
    with time, so no one number would do. Instead z is the strain that the law's own shear response gives under p.

    Attributes:
        points: The history of z, with a point for each node of the pressure.
    """

    def __init__(self, pressure: Pressure, laws: Sequence[Law]) -> None:
        self._pressure, region = pressure, pressure.nodes.region
        self._laws = [shear_law(law) for law in laws]
        self.points = FusedPoints([(law, np.flatnonzero(region == n)) for n, law in enumerate(self._laws)], Bar())
        self._laplacian = pressure.compliance_matrix(0.0, 1.0)
        self._vectors = self._laplacian.createVecs()
        self._predicted, self._compliance = np.zeros((len(region), 1)), np.zeros(len(region))

    @property
    def cell_compliances(self) -> Array:
        """1 / G of each cell, in the present step."""
        return self._compliance[self._pressure.nodes.cells[:, 0]]

    def begin(self, step: Step) -> None:
        self.points.begin(step)
        self.points.predict(self._predicted)
        self._compliance = 1 / np.ravel(self.points.tangents(step.dt))[self._pressure.nodes.region]

    def moved_volume(self, pressure: Array) -> Array:
        """∫ τ ∇q·∇z of the change of z in this step, if it ends with `pressure`."""
        return self._apply(self._change(pressure))

    def finish(self, pressure: Array) -> None:
        """Try the end of the step."""
        self.points.impose(self._change(pressure)[:, None])

    def stored_energy(self) -> float:
        """This rank's part of `StateSpace.stored_energy` of z, with ∫ τ ∇a·∇b in place of each product ab."""
        fields, region = np.column_stack([self.points.strain(), self.points.state()]), self._pressure.nodes.region
        pushed = np.column_stack([self._apply(field) for field in fields.T])
        total = 0.0
        for number, law in enumerate(self._laws):
            own, size = np.flatnonzero(region[: self._pressure.owned] == number), 1 + law.state_size
            products, system = fields[own, :size].T @ pushed[own, :size], law.system
            total += system.modulus[0, 0] * products[0, 0] / 2 - system.output[0] @ products[0, 1:]
            total += np.diag(products)[1:] @ system.compliances / 2
        return total

    def release(self) -> None:
        for part in (self._laplacian, *self._vectors):
            part.destroy()

    def _change(self, pressure: Array) -> Array:
        return self._compliance * (self._pressure.with_ghosts(pressure) - self._predicted[:, 0])

    def _apply(self, values: Array) -> Array:
        self._vectors[0].array[:] = values[: self._pressure.owned]
        self._laplacian.mult(*self._vectors)
        return self._vectors[1].array_r.copy()
