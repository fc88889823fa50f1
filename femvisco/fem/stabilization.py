"""What linear elements need for a pressure without oscillations: a pressure gradient may move a little volume.

The constraint of `femvisco.fem.pressure` becomes ∫ q η + ∫ τ ∇q·∇z = 0, where z = p / G for an elastic law. That is
what a bubble function in each cell would do, by shearing the material. A polymer's shear modulus G falls a thousandfold
with time, so no one number would serve. Instead z is the strain that the law's own shear response gives under p.
Where a law flows, z flows too, with the fluidity that the material in its cell has.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.fused import FusedPoints
from femvisco.fem.kinematics import Bar
from femvisco.fem.pressure import Pressure
from femvisco.fem.schemes import Step
from femvisco.laws.interface import Law
from femvisco.laws.moduli import shear_law


class Stabilization:
    """The term ∫ τ ∇q·∇z.

    Attributes:
        points: The history of z, with a point for each node of the pressure.
    """

    def __init__(self, pressure: Pressure, laws: Sequence[Law]) -> None:
        self._pressure, region = pressure, pressure.nodes.region
        self._laws = [shear_law(law) for law in laws]
        self.points = FusedPoints([(law, np.flatnonzero(region == n)) for n, law in enumerate(self._laws)], Bar())
        self._flowing = {number: law for number, law in enumerate(laws) if law.flows_at_constant_volume}
        self._flow = np.zeros(len(pressure.quadrature.cells))  # the compliance that flow adds in this step
        self._flow_matrix: Any = None
        self._laplacian = pressure.compliance_matrix(0.0, 1.0)
        self._vectors = self._laplacian.createVecs()
        self._predicted, self._compliance = np.zeros((len(region), 1)), np.zeros(len(region))

    @property
    def cell_compliances(self) -> Array:
        """1 / G of each cell, in the present step."""
        return self._compliance[self._pressure.nodes.cells[:, 0]] + self._flow

    def begin(self, step: Step) -> None:
        self.points.begin(step)
        self.points.predict(self._predicted)
        self._compliance = 1 / np.ravel(self.points.tangents(step.dt))[self._pressure.nodes.region]

    def add_flow(self, tangent: Array, dt: float) -> None:
        """Take the flow of this step from the `tangent` at the points, as it is at Newton's first guess."""
        if not self._flowing:
            return
        pressure, nodes = self._pressure, self._pressure.nodes
        softened = pressure.quadrature.cell_means(pressure.shear_modulus(tangent)[:, None])[:, 0]
        for number, law in self._flowing.items():
            at_rest = pressure.shear_modulus(law.tangent_at_rest(dt)[np.ix_(pressure.driven, pressure.driven)])
            cells = nodes.region[nodes.cells[:, 0]] == number
            self._flow[cells] = 1 / softened[cells].clip(1e-12 * at_rest, at_rest) - 1 / at_rest
        self._flow_matrix = pressure.compliance_matrix(0.0, self._flow, self._flow_matrix)

    def moved_volume(self, pressure: Array) -> Array:
        """∫ τ ∇q·∇z of the change of z in this step, if it ends with `pressure`."""
        moved = self._apply(self._laplacian, self._change(pressure))
        return moved if self._flow_matrix is None else moved + self._apply(self._flow_matrix, pressure)

    def finish(self, pressure: Array) -> None:
        """Try the end of the step."""
        self.points.impose(self._change(pressure)[:, None])

    def stored_energy(self) -> float:
        """This rank's part of `StateSpace.stored_energy` of z, with ∫ τ ∇a·∇b in place of each product ab."""
        fields, region = np.column_stack([self.points.strain(), self.points.state()]), self._pressure.nodes.region
        pushed = np.column_stack([self._apply(self._laplacian, field) for field in fields.T])
        total = 0.0
        for number, law in enumerate(self._laws):
            own, size = np.flatnonzero(region[: self._pressure.owned] == number), 1 + law.state_size
            products, system = fields[own, :size].T @ pushed[own, :size], law.system
            total += system.modulus[0, 0] * products[0, 0] / 2 - system.output[0] @ products[0, 1:]
            total += np.diag(products)[1:] @ system.compliances / 2
        return total

    def release(self) -> None:
        for part in (self._laplacian, *self._vectors, *([] if self._flow_matrix is None else [self._flow_matrix])):
            part.destroy()

    def _change(self, pressure: Array) -> Array:
        return self._compliance * (self._pressure.with_ghosts(pressure) - self._predicted[:, 0])

    def _apply(self, matrix: Any, values: Array) -> Array:
        self._vectors[0].array[:] = values[: self._pressure.owned]
        matrix.mult(*self._vectors)
        return self._vectors[1].array_r.copy()
