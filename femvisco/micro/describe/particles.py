"""Random spheres or short fibres in a periodic cube of voxels."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.fft import next_fast_len

from femvisco import limits
from femvisco.arrays import Array
from femvisco.console import warn
from femvisco.errors import InputError
from femvisco.micro.describe.cell import Cell
from femvisco.micro.describe.packing import require_whole, sizing
from femvisco.micro.describe.packing.addition import pack_fibres
from femvisco.micro.describe.packing.balls import pack_balls
from femvisco.micro.describe.packing.orientation import Tensor, orientation_tensor
from femvisco.micro.describe.packing.raster import rasterize
from femvisco.micro.describe.packing.rods import Rods, cell_side
from femvisco.micro.describe.structures import Formulation, Material, UnitCell
from femvisco.micro.describe.voxels import VOID, Voxels

_GAPS = 0.08, 0.03  # the gap between particles, in diameters; the second is tried if they jam with the first
_DENSEST = 0.55
_LONGEST = 100
_MOST_SPHERES, _MOST_FIBRES = 10_000, 2000
_TRIAL_COUNT = 150  # a large cell takes long to jam, so a packing of this size is tried first
_COARSE = 0.6  # a grid gets a warning if its resolution is below this share of the default
_FEWEST_ACROSS = 3
_REACHABLE, _JAMMED = 3.0, 7.0  # the crowding that fibres can reach, and the crowding above which no packing is tried
_BYTES_PER_VOXEL = 500  # a lower bound on the memory that the solver needs


@dataclass(frozen=True, eq=False, repr=False)
class Particles(UnitCell):
    """Equal spheres or short fibres, placed at random in a periodic cube of voxels. No two of them touch.

    Args:
        matrix: The material around the particles. It must be a solid.
        particle: The material of the particles, or None for pores.
        fraction: The fraction of the voxels that are in particles.
        count: The number of particles. By default it is 30. Long fibres get more, so that one fits into the cell,
            and a small fraction gets fewer.
        seed: Another seed gives another packing.
        voxels: The number of voxels along a side of the cube. By default 12 to 27 lie across a sphere, and 5 or more
            across a fibre.
        aspect_ratio: The whole length of a fibre over its diameter. A fibre is a cylinder with a half sphere at each
            end, so 1 gives spheres.
        orientation: The second-order orientation tensor of the fibres, or its diagonal. It is the mean of p pᵀ over
            their directions p. By default all directions are equally likely.
        formulation: ``"displacement"``, or ``"mixed"`` to make the pressure an unknown of its own. By default it is
            mixed if a phase needs that.

    Example:
        >>> import femvisco as fv
        >>> resin, glass = fv.Elastic(3000.0, poisson=0.35), fv.Elastic(72000.0, poisson=0.22)
        >>> fv.Particles(matrix=resin, particle=glass, fraction=0.2, count=4, voxels=32)
        Particles: 4 random spheres (seed 0) fill 20 % of 32³ voxels
          matrix: Elastic(modulus=3000.0, poisson=0.35)
          particle: Elastic(modulus=72000.0, poisson=0.22)
    """

    matrix: Material
    particle: Material | None
    fraction: float
    count: int | None = None
    seed: int = 0
    voxels: int | None = None
    aspect_ratio: float = 1.0
    orientation: Sequence[float] | Sequence[Sequence[float]] | None = None
    formulation: Formulation = None

    def __post_init__(self) -> None:
        self._require_solids()
        if not 1e-3 <= self.fraction <= _DENSEST:
            raise InputError(
                f"fraction = {self.fraction:g} is not allowed for random particles. Give 0.001 to {_DENSEST:g}."
            )
        if not 1 <= self.aspect_ratio <= _LONGEST:
            raise InputError(
                f"aspect_ratio = {self.aspect_ratio:g} is not allowed. Give 1 (spheres) to {_LONGEST} (long fibres)."
            )
        if self._spheres and self.orientation is not None:
            raise InputError("spheres have no orientation. Remove it, or give the fibres' aspect_ratio.")
        orientation_tensor(self.orientation)
        fewest, most = (1, _MOST_SPHERES) if self._spheres else (sizing.FEWEST_FIBRES, _MOST_FIBRES)
        require_whole("count", self.count, fewest, most)
        require_whole("seed", self.seed, 0)
        require_whole("voxels", self.voxels, 1, 100_000)
        self._check_grid()
        self.packing()

    @property
    def constituents(self) -> Mapping[str, Material]:
        return {"matrix": self.matrix} | ({} if self.particle is None else {"particle": self.particle})

    def with_constituents(self, materials: Mapping[str, Material]) -> Self:
        return replace(self, matrix=materials["matrix"], particle=materials.get("particle"))

    def image(self) -> Voxels:
        return self._image

    def meshed(self) -> Cell:
        return self.image().meshed()

    @property
    def random(self) -> bool:
        """Whether the packing depends on the seed, which is always true for particles."""
        return True

    def reseeded(self, offset: int) -> Self:
        """The same cell with `offset` added to its seed."""
        return replace(self, seed=self.seed + offset) if offset else self

    def report(self) -> str:
        """A few sentences on the fraction and the orientation that were reached, and on the resolution."""
        rods, gap = self.packing()
        text = (
            f"{self._count} {self._kind} (seed {self.seed}) fill {100 * np.mean(self.image().numbers != 0):.4g} % of "
            f"{self._voxels}³ voxels, and are at least {gap:g} diameters apart."
        )
        if not self._spheres:
            tensor = (rods.directions.T @ rods.directions / self._count).round(3) + 0.0  # without negative zeros
            text += f" Their orientation tensor is {tensor.tolist()}."
        return f"{text} Each is {self._resolution()}."

    def _heading(self) -> str:
        shape = "" if self._spheres else f" of aspect ratio {self.aspect_ratio:g}"
        if self.particle is None:
            shape += " as pores"
        drawn = f"{self._count} random {self._kind}{shape} (seed {self.seed})"
        return f"Particles: {drawn} fill {100 * self.fraction:.4g} % of {self._voxels}³ voxels"

    def packing(self) -> tuple[Rods, float]:
        """The particles as exact shapes, and their smallest gap in diameters. Neither depends on `voxels`."""
        if (crowding := sizing.crowding(self.fraction, self.aspect_ratio, self._tensor)) > _JAMMED:
            raise InputError(
                f"fibres with aspect_ratio = {self.aspect_ratio:g} and this orientation jam long before they reach "
                f"fraction = {self.fraction:g}. Give a fraction of about {self.fraction * _REACHABLE / crowding:.2g} "
                "or less, or a lower aspect_ratio."
            )
        roomy = max(sizing.USUAL_COUNT, sizing.count_for_side(self.aspect_ratio + 1, self.fraction, self.aspect_ratio))
        trial = max(roomy, _TRIAL_COUNT)
        for gap in _GAPS:
            if (self._count < 2 * trial or self._pack(trial, gap)) and (rods := self._pack(self._count, gap)):
                return rods, gap
        remedy = "a lower fraction" + ("" if self._spheres else " or aspect_ratio")
        if self._count < roomy <= _MOST_FIBRES:
            remedy = f"count = {roomy} or more, so that they do not hit their own periodic copies, or {remedy}"
        goal = f"fraction = {self.fraction:g}" + ("" if self._spheres else " with this orientation")
        raise InputError(f"{self._count} {self._kind} jam before they reach {goal}. Give {remedy}.")

    def _pack(self, count: int, gap: float) -> Rods | None:
        if self._spheres:
            return pack_balls(3, count, self.fraction, gap, self.seed)
        return pack_fibres(count, self.fraction, gap, self.seed, self.aspect_ratio, self._tensor)

    @functools.cached_property
    def _image(self) -> Voxels:
        numbers = _numbers(self.packing()[0], self._voxels, self.fraction, VOID if self.particle is None else 1)
        return Voxels(numbers, self.constituents, np.ones(3), formulation=self.formulation)

    @property
    def _spheres(self) -> bool:
        return self.aspect_ratio == 1

    @property
    def _kind(self) -> str:
        return "spheres" if self._spheres else "fibres"

    @property
    def _tensor(self) -> Tensor:
        return orientation_tensor(self.orientation)

    @property
    def _default_across(self) -> float:
        return sizing.default_voxels_across(self.fraction, self.aspect_ratio, pores=self.particle is None)

    @property
    def _count(self) -> int:
        return self.count or sizing.default_count(self.fraction, self.aspect_ratio, self._tensor, self._default_across)

    @property
    def _side(self) -> float:
        return cell_side(self._count, self.fraction, self.aspect_ratio, 3)

    @property
    def _default_voxels(self) -> int:
        return next_fast_len(round(self._default_across * self._side))

    @property
    def _voxels(self) -> int:
        return self.voxels or self._default_voxels

    def _check_grid(self) -> None:
        limits.require_memory(
            _BYTES_PER_VOXEL * int(self._voxels) ** 3,
            f"a cell of {self._voxels}³ voxels with {self._count} {self._kind}",
            "Give fewer voxels." if self._voxels > self._default_voxels else "Give a smaller count.",
        )
        cause = f"with voxels = {self._voxels}, each of the {self._count} {self._kind} is only"
        remedy = f"Give voxels = {self._default_voxels}, or a smaller count."
        if (across := self._voxels / self._side) < _FEWEST_ACROSS:
            raise InputError(f"{cause} {across:.1f} voxels across, which cannot show its shape. {remedy}")
        if across < _COARSE * self._default_across:
            warn(f"{cause} {self._resolution()}. {remedy}")

    def _resolution(self) -> str:
        """A phrase that gives the number of voxels across a particle, and the error that this causes."""
        across = self._voxels / self._side
        excess = sizing.excess_stiffness(self.fraction, self.aspect_ratio, across)
        effect = (
            f", at which glass in a glassy polymer comes out up to about {math.ceil(100 * excess)} % too stiff, "
            "and several times that once the polymer has relaxed"
        )
        return f"{across:.1f} voxels across" + ("" if self.particle is None else effect)


@functools.lru_cache(maxsize=4)
def _numbers(rods: Rods, voxels: int, fraction: float, particle: int) -> Array:
    """The number of each voxel's phase. It is read-only, because cells that differ only in their materials share it."""
    inside = rasterize(rods, voxels, fraction)
    if inside is None:
        raise InputError(
            f"voxels = {voxels} is too coarse to keep the particles apart at this fraction. Give {2 * voxels}."
        )
    numbers = inside * np.int8(particle)
    numbers.flags.writeable = False
    return numbers
