"""A linear composite's modulus against temperature, as a dynamic mechanical analyser (DMA) would measure it."""

from collections.abc import Sequence

import numpy as np

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.linear.base import LinearLaw
from femvisco.laws.thermal.properties import relaxes, thermal_of
from femvisco.micro.describe.laminate import Graded, Laminate
from femvisco.micro.describe.particles import Particles
from femvisco.micro.describe.structures import Material, Microstructure, UnitCell
from femvisco.micro.describe.temperature import shared_shift
from femvisco.micro.describe.turning import Turned
from femvisco.micro.describe.voxels import Voxels
from femvisco.micro.reduce.homogenization import Homogenized, linear_phases
from femvisco.micro.reduce.laminates import laminate_modulus
from femvisco.micro.solve.layered import across_layers
from femvisco.parallel import world

_S = 2j * np.pi  # 1 Hz
_TEMPERATURE_MARGIN = 200.0  # the sweep reaches at most this many degrees beyond the reference temperatures
_DIRECT_SOLVES, _MOST_CELLS = 60, 2000


def temperature_sweep(material: Material, found: Homogenized) -> tuple[Array, Array] | None:
    """Temperatures, and the complex modulus at 1 Hz at each of them.

    The result is None if the modulus does not depend on temperature, or would take too long to compute. If the phases
    have different shifts, the homogenized law holds at one temperature only, so the cell is solved at each temperature.
    """
    if isinstance(material, Turned) and shared_shift(material).no_shift:
        own, turn = temperature_sweep(material.material, found), mandel.rotation(material.axes)
        return own and (own[0], turn @ own[1] @ turn.T)
    material = material.pieces(64) if isinstance(material, Graded) else material
    differ = isinstance(material, Microstructure) and shared_shift(material).no_shift
    laws = linear_phases(material) if isinstance(material, Microstructure) and differ else [found.law]
    if any(thermal_of(law).no_shift for law in laws) or (temperatures := _temperatures(laws)) is None:
        return None
    if not differ:
        return temperatures, _moduli(laws, temperatures)[0]
    if isinstance(material, Laminate):
        across = across_layers(material.components, material.direction)
        return temperatures, laminate_modulus(material.fractions, _moduli(laws, temperatures), across)
    if found.cell is None or _elements(found.cell) > _MOST_CELLS:
        return None
    from femvisco.micro.solve.choice import linear_cell

    temperatures = np.linspace(temperatures[0], temperatures[-1], _DIRECT_SOLVES)
    each = _moduli(laws, temperatures).swapaxes(0, 1)
    cell = linear_cell(found.cell, [law.relaxation for law in laws], each, 1e-3, world())
    softest = np.abs(np.einsum("tpii->tpi", each)).min(axis=(1, 2))
    solved = (
        x * cell.direct_modulus(moduli, np.eye(6) / np.sqrt(x), 1e-4) for moduli, x in zip(each, softest, strict=True)
    )
    return temperatures, np.array(list(solved))


def _moduli(laws: Sequence[LinearLaw], temperatures: Array) -> Array:
    """The complex moduli at 1 Hz, (laws, temperatures, components, components)."""
    paces = (shift.pace(temperatures) if (shift := thermal_of(law).shift) else 0 * temperatures + 1 for law in laws)
    return np.array([law.relaxation(_S / pace) for law, pace in zip(laws, paces, strict=True)])


def _temperatures(laws: Sequence[LinearLaw]) -> Array | None:
    """The temperatures to plot: the range in which all shifts are known and at least one law changes at 1 Hz."""
    shifted = [(law, shift) for law in laws if relaxes(law) and (shift := thermal_of(law).shift)]
    references = [shift.reference_temperature for _, shift in shifted]
    if not shifted:
        return None
    low = max(min(references) - _TEMPERATURE_MARGIN, -200.0, *(shift.span[0] for _, shift in shifted))
    high = min(max(references) + _TEMPERATURE_MARGIN, *(shift.span[1] for _, shift in shifted))
    if low >= high:
        return None
    temperatures, changing = np.linspace(low, high, 2001), np.zeros(2001, bool)
    for law, shift in shifted:
        (slowest, fastest), omega = law.relaxation.rate_range(), abs(_S) / shift.pace(temperatures)
        changing |= (omega > slowest / 300) & (omega < 300 * fastest)
    active = temperatures[changing]
    return np.linspace(active[0], active[-1], 500) if len(active) > 10 else temperatures


def _elements(cell: UnitCell) -> int:
    if isinstance(cell, Particles):
        return cell.grid_voxels**3
    return cell.numbers.size if isinstance(cell, Voxels) else len(cell.meshed().mesh.cells)
