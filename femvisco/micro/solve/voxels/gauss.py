"""The points of a grid's elements: their strains, forces and tangents, computed by the loops in gauss.c."""

import ctypes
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

_FEWEST = 4000  # elements for which a thread is worth starting


class _Members(ctypes.Structure):
    _fields_ = (
        ("element", ctypes.c_void_p),
        *((name, ctypes.c_long) for name in ("nodes", "mean", "whole")),
        *((name, ctypes.c_void_p) for name in ("corners", "volumes", "starts", "places", "gradients")),
    )


class GaussPoints:
    """The eight points of each element. Those of a phase are its whole voxels, and then its pieces of cut ones.

    Args:
        grid: The grid.
        couplings: For mixed elements, the `element.pressure_coupling` of each phase.
        width: For a linear cell, the values of a vector for each voxel. Its whole voxels are then left out, since
            `femvisco.micro.solve.voxels.product` is faster for them, and a field has no mean strains.

    Attributes:
        volumes: For each phase, the volume of each element in voxels.
    """

    def __init__(self, grid: Grid, couplings: Sequence[Array] | None, width: int | None = None) -> None:
        self.grid, gradients = grid, element.gradients(grid)
        common = np.append(gradients.transpose(1, 2, 0), gradients.transpose(0, 2, 1))
        self._members, self._kept, self.volumes = dict[Any, _Members](), list[Any](), list[Array]()
        first_ghost = (width or 3) * grid.count
        for phase in range(len(grid.fractions)):
            corners = grid.corners_of(np.zeros(0, int) if width else np.flatnonzero(grid.phases == phase))
            volumes, cut = np.zeros(0), list[Array]()
            if grid.pieces:
                volumes, starts, nodes, slopes = grid.pieces[phase]
                places = np.where(nodes < grid.count, nodes, first_ghost + 3 * (nodes - grid.count)).astype(np.int32)
                cut = [volumes, starts, places, slopes]
            self.volumes.append(np.append(np.ones(len(corners)), volumes))
            constants = np.append(common, [grid.swelling, couplings[phase]] if couplings else np.zeros(12))
            sizes = grid.count, 0 if width else first_ghost + 3 * len(grid.homes), len(corners)
            for dtype in (np.float32, np.float64):
                self._kept.append((own := constants.astype(dtype), corners, cut))
                self._members[phase, dtype] = _Members(address(own), *sizes, *map(address, [corners, *cut]))

    def batches(self, thread: int, threads: int, longest: int) -> Iterator[tuple[int, slice]]:
        """Yield one thread's part of each phase in batches: the phase, and some of its elements."""
        for phase, volumes in enumerate(self.volumes):
            for own in shares(len(volumes), threads)[thread : thread + 1]:
                for first in range(own.start, own.stop, longest):
                    yield phase, slice(first, min(first + longest, own.stop))

    def threads(self, usable: int) -> int:
        """How many of the `usable` threads are worth using."""
        return max(1, min(usable, sum(map(len, self.volumes)) // _FEWEST))

    def strains(self, phase: int, elements: slice | Array, field: Array, out: Array) -> Array:
        """Write the strain of a field in some elements of a phase, as blocks, and return it."""
        span, chosen = (elements, None) if isinstance(elements, slice) else (slice(0, len(elements)), elements)
        self.call("strains", phase, span, field.dtype, chosen, field, out)()
        return out

    def add_forces(self, phase: int, elements: slice, stress: Array, forces: Array) -> None:
        """Add the forces of a stress, with the weight 1 for a point of a whole voxel."""
        self.call("add_forces", phase, elements, forces.dtype, stress, forces)()

    def call(self, name: str, phase: int, elements: slice, dtype: Any, *arguments: Any) -> Any:
        """Bind a function of gauss.c to some elements and its next `arguments`. Their arrays must stay alive."""
        members = ctypes.addressof(self._members[phase, np.dtype(dtype).type])
        plain = (address(x) if isinstance(x, np.ndarray) else x for x in arguments)
        function = getattr(_loops(np.dtype(dtype).type), name)
        return functools.partial(function, members, elements.start, elements.stop - elements.start, *plain)


@functools.cache
def _loops(dtype: type) -> Any:
    """The library of gauss.c, in single or double precision."""
    functions = {"strains": "pllppp", "add_forces": "pllpp", "store": "pllldppppp", "add_product": "pllldpppp"}
    return native.library_beside(
        __file__, f"#define NUMBER {'float' if dtype is np.float32 else 'double'}", **functions
    )
