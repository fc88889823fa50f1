"""What is applied to a structure, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from femvisco.arrays import Array
from femvisco.fem.loads import Load
from femvisco.fem.orientation import Orientation
from femvisco.fem.timeline import Timeline
from femvisco.laws.interface import Law

type Vector = Mapping[int, Load]
"""A load for some of the axes 0, 1 and 2."""


@dataclass(frozen=True)
class Boundary:
    """Loads on a side or a group of a mesh. Displacement components not given stay free. `force` is a total."""

    where: str
    displacement: Vector = field(default_factory=dict)
    traction: Vector = field(default_factory=dict)
    pressure: Load | None = None
    force: Vector = field(default_factory=dict)
    normal_displacement: Load | None = None


@dataclass(frozen=True, eq=False)
class Region:
    """A law and a density on some of this rank's cells. An `orientation` turns the law differently at each point."""

    law: Law
    cells: Array
    density: float = 0.0
    name: str = ""
    orientation: Orientation | None = None


@dataclass(frozen=True)
class Harmonic:
    """The steady response at some `frequencies`, in cycles per unit of time, to a relative `tolerance`."""

    frequencies: Sequence[float]
    tolerance: float = 1e-6


@dataclass(frozen=True)
class Modes:
    """The lowest `count` free vibrations."""

    count: int


@dataclass(frozen=True)
class Problem:
    """All of a simulation but its mesh and its materials.

    Attributes:
        time: When to report.
        boundaries: In order; where two prescribe one displacement, the later holds.
        body_force: Per unit volume.
        initial_displacement: Evaluated at t = 0.
        initial_velocity: Evaluated at t = 0.
        degree: Of the displacement.
        plane: In 2D, whether the out-of-plane strain or stress is zero, or the body is one of revolution.
        solver: PETSc options, which replace the automatic choice of linear solver.
        formulation: Whether the pressure is an unknown of its own; by default, where the laws need that.
        temperature: In °C. Without it, each law is at its own reference temperature.
        stress_free_temperature: Evaluated at t = 0; by default the `temperature` then.
        vibration: What is to be found in place of a history. The loads are then amplitudes.
    """

    time: Timeline
    boundaries: Sequence[Boundary] = ()
    body_force: Vector = field(default_factory=dict)
    initial_displacement: Vector = field(default_factory=dict)
    initial_velocity: Vector = field(default_factory=dict)
    degree: int = 1
    plane: Literal["strain", "stress", "axisymmetric"] = "strain"
    solver: Mapping[str, str | float | bool] = field(default_factory=dict)
    formulation: Literal["displacement", "mixed"] | None = None
    temperature: Load | None = None
    stress_free_temperature: Load | None = None
    vibration: Harmonic | Modes | None = None

    @property
    def duration(self) -> float:
        """The length of the history, or what stands in for it where there is none."""
        return self.time.end or 1e-2
