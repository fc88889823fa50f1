"""The Gauss points of an image's voxels: their strains, forces and tangents, computed by the loops in gauss.c."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from femvisco import native
from femvisco.arrays import Array
from femvisco.micro.solve.voxels import element
from femvisco.micro.solve.voxels.grid import Grid
from femvisco.native import address
from femvisco.threads import shares

_FEWEST = 4000  # voxels for which a thread is worth starting


class GaussPoints:
    """The eight points of each voxel that is not a pore. The voxels are sorted by their phase.

    Args:
        grid: The grid of the image.
        couplings: For mixed elements, the `element.pressure_coupling` of each phase.

    Attributes:
        voxels: The place of each voxel in the grid.
        corners: Its eight nodes.
        ranges: The voxels of each phase.
    """

    def __init__(self, grid: Grid, couplings: Sequence[Array] | None) -> None:
        self.grid, phases = grid, grid.phases.ravel()
        self.voxels = np.argsort(phases, kind="stable")[np.count_nonzero(phases < 0) :]
        ends = np.searchsorted(phases[self.voxels], np.arange(len(grid.fractions) + 1)).tolist()
        self.ranges = list(map(slice, ends, ends[1:]))
        nodes = np.arange(grid.count, dtype=np.int32).reshape(grid.phases.shape)
        shifted = (np.roll(nodes, -corner[grid.axes], (0, 1, 2)) for corner in grid.corners)
        self.corners = np.column_stack([numbers.ravel()[self.voxels] for numbers in shifted])
        gradients = element.gradients(grid)
        common = np.append(gradients.transpose(1, 2, 0), gradients.transpose(0, 2, 1))
        own = [np.append(grid.swelling, c) for c in couplings] if couplings else np.zeros((len(self.ranges), 12))
        elements = np.array([np.append(common, vectors) for vectors in own])
        self._elements = {dtype: elements.astype(dtype) for dtype in (np.float32, np.float64)}

    def pieces(self, thread: int, threads: int, longest: int) -> Iterator[tuple[int, slice, slice]]:
        """Yield one thread's part of each phase in pieces: the phase, the voxels, and their places within the phase."""
        for phase, whole in enumerate(self.ranges):
            for own in shares(whole.stop - whole.start, threads)[thread : thread + 1]:
                for first in range(own.start, own.stop, longest):
                    last = min(first + longest, own.stop)
                    yield phase, slice(whole.start + first, whole.start + last), slice(first, last)

    def threads(self, usable: int) -> int:
        """How many of the `usable` threads are worth using."""
        return max(1, min(usable, len(self.voxels) // _FEWEST))

    def strains(self, phase: int, voxels: slice | Array, field: Array, out: Array) -> Array:
        """Write the strain of a field in some voxels of a phase, as blocks, and return it."""
        corners = self.corners[voxels]
        loops(field.dtype).strains(*self._where(phase, corners, field), address(field), address(out))
        return out

    def add_forces(self, phase: int, voxels: slice, stress: Array, forces: Array) -> None:
        """Add the forces of a stress, without the weight of the points."""
        loops(np.float64).add_forces(
            *self._where(phase, self.corners[voxels], forces), address(stress), address(forces)
        )

    def product_call(self, phase: int, voxels: slice, stride: int, extra: float, *tangents: Array | None) -> Any:
        """Make a function that takes the addresses of a field and of forces, and calls ``add_product``."""
        assert tangents[0] is not None
        where = self._where(phase, self.corners[voxels], tangents[0])
        return functools.partial(loops(tangents[0].dtype).add_product, *where, stride, extra, *map(address, tangents))

    def _where(self, phase: int, corners: Array, like: Array) -> tuple[Any, ...]:
        return len(corners), address(self._elements[like.dtype.type][phase]), address(corners), self.grid.count


@functools.cache
def loops(dtype: Any) -> Any:
    """The library of gauss.c, in single or double precision."""
    functions = {"strains": "lpplpp", "add_forces": "lpplpp", "store": "lldppppp", "add_product": "lpplldpppp"}
    number, integer = ("float", "int") if dtype == np.float32 else ("double", "long long")
    return native.library_beside(__file__, f"#define NUMBER {number}\n#define INTEGER {integer}", **functions)
