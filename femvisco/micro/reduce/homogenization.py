"""From a microstructure to one law: the pole-residue law, or the cell problem itself."""

import functools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import InputError, located
from femvisco.laws.interface import Law
from femvisco.laws.linear import LinearLaw, PoleResidue
from femvisco.laws.relaxation import Relaxation
from femvisco.laws.thermal import Expansion, carrying, thermal_of
from femvisco.micro.describe.structures import Cell, Fibres, Graded, Laminate, Material, Microstructure
from femvisco.micro.describe.temperature import held_at, shared_shift
from femvisco.micro.reduce.condense import condense, roots_of
from femvisco.micro.reduce.expansion import ThermalStrains, alike, composite_expansion
from femvisco.micro.reduce.graded import gauss_layers
from femvisco.micro.reduce.series import in_series
from femvisco.micro.reduce.truncation import fewest_poles, frequencies, relative_error
from femvisco.micro.solve.layered import ACROSS, LayeredLaw

DEFAULT_TOLERANCE = 1e-6
_NESTED_TOLERANCE = 1e-8  # for a microstructure that is itself a phase
_EXPANSION_TOLERANCE = 1e-9  # for a laminate that keeps all its poles


@dataclass(frozen=True)
class Homogenized:
    """A law, and its largest relative error against direct solves; None if that was not checked."""

    law: PoleResidue
    error: float | None
    cell: Cell | None = None  # the mesh that was solved


def exact_law(
    material: Material, tolerance: float | None = None, *, check: bool = False, temperature: float | None = None
) -> Homogenized:
    """The pole-residue law of a linear material, with its shift and its expansion.

    Without a tolerance a laminate keeps all its poles, and any other cell gets `DEFAULT_TOLERANCE`. Without a
    `temperature`, each phase is at its own reference temperature.
    """
    if tolerance is not None and not 1e-14 <= tolerance < 1:
        raise InputError(f"tolerance = {tolerance:g} is not allowed. Give a relative error from 1e-14 to below 1.")
    if not has_exact_law(material):
        raise InputError(
            "this material is not linear, so it has no pole-residue law. "
            "Learn one instead: femvisco train CELL.toml -o law.pt"
        )
    if temperature is None:
        return _homogenized(material, tolerance, check)
    if (thermal := shared_shift(material)).no_shift:
        return _homogenized(held_at(material, temperature), tolerance, check)
    if thermal.shift:
        thermal.shift.require_known(temperature, temperature)  # before the cell is solved
    found = _homogenized(material, tolerance, check)
    return replace(found, law=cast(PoleResidue, found.law.at_temperature(temperature)))


def _homogenized(material: Material, tolerance: float | None, check: bool) -> Homogenized:
    thermal = shared_shift(material)
    if isinstance(material, Graded):
        tolerance = tolerance or DEFAULT_TOLERANCE
        material, tolerance = gauss_layers(material, tolerance / 100), 0.98 * tolerance
    elif isinstance(material, Law):
        material = Laminate([(1.0, material)])
    laws, cell = linear_phases(material), None
    phases = [law.relaxation for law in laws]
    strains = None if thermal.no_shift or alike(laws) else ThermalStrains.of(laws)
    if isinstance(material, Laminate):
        law, expansion, error = _layered_law(material.fractions, phases, tolerance, check, strains)
    else:
        from femvisco.micro.reduce.meshed import meshed_law
        from femvisco.micro.reduce.refinement import converged_cell

        cell = converged_cell(material, phases) if isinstance(material, Fibres) else cast(Cell, material)
        law, expansion, error = meshed_law(cell, phases, tolerance or DEFAULT_TOLERANCE, check=check, strains=strains)
    if not thermal.no_shift:
        thermal = replace(thermal, expansion=expansion if strains else thermal_of(laws[0]).expansion)
    return Homogenized(carrying(PoleResidue.from_relaxation(law), thermal), error, cell)


def _layered_law(
    fractions: Array, layers: list[Relaxation], tolerance: float | None, check: bool, strains: ThermalStrains | None
) -> tuple[Relaxation, Expansion | None, float | None]:
    """As `meshed_law`, for a laminate."""
    law = _laminate_law(fractions, layers)
    if tolerance is not None:
        law, _ = fewest_poles(law, tolerance)
    expansion = None
    if strains:
        clamped = functools.partial(_clamped_layers, fractions, layers, strains)
        expansion = composite_expansion(law, strains, clamped, tolerance or _EXPANSION_TOLERANCE)
    if not check:
        return law, expansion, None
    s = 1.013 * frequencies(law, per_decade=7)
    direct = laminate_modulus(fractions, np.array([layer(s) for layer in layers]))
    return law, expansion, float(relative_error(PoleResidue.from_relaxation(law).relaxation(s), direct).max())


def _clamped_layers(fractions: Array, layers: list[Relaxation], strains: ThermalStrains, s: Array) -> Array:
    """As `Projection.clamped`. The warming is one more component of strain that all layers share."""
    moduli, thermal = np.array([layer(s) for layer in layers]), strains.per_phase(s)
    felt = np.concatenate([np.broadcast_to(np.eye(layers[0].components), moduli.shape), -thermal[..., None]], axis=-1)
    return laminate_modulus(fractions, felt.swapaxes(-1, -2) @ moduli @ felt)[:, :-1]


def has_exact_law(material: Material) -> bool:
    """Whether the material is made of the built-in linear laws alone."""
    if isinstance(material, Microstructure):
        return all(map(has_exact_law, material.constituents.values()))
    return isinstance(material, LinearLaw)


def effective_law(material: Material, tolerance: float | None = None) -> Law:
    """The law that replaces a material: its exact law if it has one, or else its cell problem (FE²)."""
    if isinstance(material, Law):
        return material
    return exact_law(material, tolerance).law if has_exact_law(material) else cell_law(material)


def cell_law(material: Material) -> Law:
    """The cell problem itself, with its fluctuations as internal variables. A law is returned as it is."""
    if isinstance(material, Law):
        return material
    if isinstance(material, Graded):
        material = gauss_layers(material, _NESTED_TOLERANCE)
    if isinstance(material, Laminate):
        return LayeredLaw(material.fractions, phase_laws(material))

    from femvisco.micro.describe.fibres import fibre_cell
    from femvisco.micro.reduce.refinement import converged_cell
    from femvisco.micro.solve.meshed import MeshedLaw

    if isinstance(material, Fibres) and has_exact_law(material):
        material = converged_cell(material, [law.relaxation for law in linear_phases(material)])
    cell = fibre_cell(material) if isinstance(material, Fibres) else material
    assert isinstance(cell, Cell)
    return MeshedLaw(cell, phase_laws(cell))


def phase_laws(cell: Microstructure) -> list[Law]:
    """One law for each constituent."""
    laws = []
    for name, phase in cell.constituents.items():
        with located(name):
            laws.append(effective_law(phase, None if isinstance(phase, Laminate) else _NESTED_TOLERANCE))
    return laws


def linear_phases(cell: Microstructure) -> list[LinearLaw]:
    """`phase_laws`, for a cell that `has_exact_law`."""
    return cast(list[LinearLaw], phase_laws(cell))


def laminate_modulus(fractions: Array, moduli: Array) -> Array:
    """Backus's average of the layers' moduli, (layers, ..., c, c); for a bar, the harmonic mean."""
    across = np.eye(moduli.shape[-1])[ACROSS[1 if moduli.shape[-1] < 6 else 6]]
    along = np.eye(moduli.shape[-1]) - across.T @ across
    compliance = np.linalg.inv(across @ moduli @ across.T)
    coupling = across + compliance @ across @ moduli @ along
    released = along @ (moduli - moduli @ across.T @ compliance @ across @ moduli) @ along
    compliance, coupling, released = (np.tensordot(fractions, x, axes=1) for x in (compliance, coupling, released))
    return released + coupling.swapaxes(-1, -2) @ np.linalg.inv(compliance) @ coupling


def _laminate_law(fractions: Array, layers: list[Relaxation]) -> Relaxation:
    if layers[0].components == 1:
        return in_series(fractions, layers)
    if len(layers) > 16:
        # Lamination is associative. Halving keeps the dense problems small, at the rounding level.
        halves = np.array_split(np.arange(len(layers)), 2)
        shares = np.array([fractions[half].sum() for half in halves])
        laws = [_laminate_law(fractions[half] / fractions[half].sum(), [layers[i] for i in half]) for half in halves]
        return _laminate_law(shares, [fewest_poles(law, 1e-12)[0] for law in laws])
    # Orthonormal fluctuations with zero mean, scaled by the root of each layer's fraction.
    modes = np.linalg.svd(np.sqrt(fractions)[None])[2][1:].T
    across = np.eye(6)[:, ACROSS[6]]
    springs, dashpots, branches = zip(
        *(
            roots_of(layer, np.hstack([np.sqrt(fraction) * np.eye(6), np.kron(mode[None], across)]))
            for fraction, layer, mode in zip(fractions, layers, modes, strict=True)
        ),
        strict=True,
    )
    return condense(np.vstack(springs), np.vstack(dashpots), [part for parts in branches for part in parts], 6)
