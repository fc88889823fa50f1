"""The relation between the displacement and the strain of a law, with a small class for each kind of structure."""

from typing import Any

import numpy as np
import ufl

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.logarithmic import ALL_ENTRIES


class Kinematics:
    """The small strain of a displacement, and which of a law's components it sets.

    Attributes:
        components: The number of strain components of the laws, 1 or 6.
        driven: The components that the displacement sets.
        free: The components whose stress is zero. Components that are neither driven nor free have zero strain.
        entries: The rows and columns of the displacement gradient that are not zero.
    """

    components: int = 6
    driven: tuple[int, ...] = tuple(range(6))
    free: tuple[int, ...] = ()
    entries: tuple[tuple[int, int], ...] = ALL_ENTRIES

    def gradient_tensor(self, u: Any) -> Any:
        """The gradient of the displacement, in UFL."""
        return ufl.grad(u)

    def gradient(self, u: Any) -> Any:
        """Its `entries`, as a vector in UFL."""
        return self.listed(self.gradient_tensor(u))

    def listed(self, tensor: Any) -> Any:
        """The `entries` of a tensor, as a vector in UFL."""
        return ufl.as_vector([tensor[entry] for entry in self.entries])

    def strain(self, u: Any) -> Any:
        """The strain tensor, in UFL."""
        return ufl.sym(self.gradient_tensor(u))

    def thickness(self, mesh: Any) -> Any:
        """The factor that turns an integral over the mesh into one over the body, in UFL."""
        return 1

    def rigid_motions(self, x: Array) -> Array:
        """Return the rigid motions at the points x, (nodes, 3), as (motions, nodes, 3). Translations come first."""
        translations = [np.broadcast_to(axis, x.shape) for axis in np.eye(3)]
        return np.array([*translations, *(np.cross(axis, x) for axis in np.eye(3))])

    @property
    def identity(self) -> Array:
        """The unit tensor of the directions in which the displacement can change the volume, in driven components."""
        return mandel.IDENTITY[list(self.driven)]

    @property
    def constrains_volume(self) -> bool:
        """Whether the displacement alone sets the change of volume. Only then can elements lock."""
        return self.components == 6 and not self.free


class Solid(Kinematics):
    """A body in 3D."""


class Bar(Kinematics):
    """A bar along x, of unit cross-section."""

    components, driven = 1, (0,)

    def rigid_motions(self, x: Array) -> Array:
        return super().rigid_motions(x)[:1]


class PlaneStrain(Kinematics):
    """A slice of unit thickness that has no strain out of the xy plane."""

    driven: tuple[int, ...] = mandel.IN_PLANE
    entries: tuple[tuple[int, int], ...] = ((0, 0), (0, 1), (1, 0), (1, 1))

    def rigid_motions(self, x: Array) -> Array:
        return super().rigid_motions(x)[[0, 1, 5]]


class PlaneStress(PlaneStrain):
    """A sheet of unit thickness that has no stress out of the xy plane."""

    free = mandel.OUT_OF_PLANE


class Axisymmetric(Kinematics):
    """A body of revolution that does not twist. x is the radius, y the axis, and zz the hoop component."""

    driven, entries = (0, 1, 2, 5), (*PlaneStrain.entries, (2, 2))

    def gradient_tensor(self, u: Any) -> Any:
        plane, radius = ufl.grad(u), ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(u))[0]
        return ufl.as_matrix([[plane[0, 0], plane[0, 1], 0], [plane[1, 0], plane[1, 1], 0], [0, 0, u[0] / radius]])

    def thickness(self, mesh: Any) -> Any:
        return 2 * np.pi * ufl.SpatialCoordinate(mesh)[0]

    def rigid_motions(self, x: Array) -> Array:
        return super().rigid_motions(x)[1:2]


class Extruded(Kinematics):
    """A 2D cell that stands for its extrusion along z. Its displacement has three components."""

    def gradient_tensor(self, u: Any) -> Any:
        return ufl.as_matrix([[u[i].dx(0), u[i].dx(1), 0] for i in range(3)])

    @property
    def identity(self) -> Array:
        return np.array([1.0, 1.0, 0.0, 0.0, 0.0, 0.0])


def kinematics_of(dimension: int, plane: str = "strain") -> Kinematics:
    """Return the kinematics of a mesh of this dimension. In 2D, `plane` selects it."""
    if dimension == 2:
        return {"strain": PlaneStrain, "stress": PlaneStress, "axisymmetric": Axisymmetric}[plane]()
    return Bar() if dimension == 1 else Solid()
