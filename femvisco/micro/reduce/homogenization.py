"""From a microstructure to one law: the pole-residue law, or the cell problem itself."""

from dataclasses import dataclass

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import InputError, located
from femvisco.laws.interface import Law
from femvisco.laws.linear import LinearLaw, PoleResidue
from femvisco.laws.relaxation import Relaxation
from femvisco.micro.describe.structures import Cell, Fibres, Graded, Laminate, Material, Microstructure
from femvisco.micro.reduce.condense import condense, roots_of
from femvisco.micro.reduce.graded import gauss_layers
from femvisco.micro.reduce.series import in_series
from femvisco.micro.reduce.truncation import fewest_poles, frequencies, relative_error
from femvisco.micro.solve.layered import ACROSS, LayeredLaw

DEFAULT_TOLERANCE = 1e-6
_NESTED_TOLERANCE = 1e-8  # for a microstructure that is itself a phase


@dataclass(frozen=True)
class Homogenized:
    """A law, and its largest relative error against direct solves; None if that was not checked."""

    law: PoleResidue
    error: float | None
    cell: Cell | None = None  # the mesh that was solved


def exact_law(material: Material, tolerance: float | None = None, *, check: bool = False) -> Homogenized:
    """The pole-residue law of a linear material.

    Without a tolerance a laminate keeps all its poles, and any other cell gets `DEFAULT_TOLERANCE`.
    """
    if tolerance is not None and not 1e-14 <= tolerance < 1:
        raise InputError(f"tolerance = {tolerance:g} is not allowed. Give a relative error from 1e-14 to below 1.")
    if not has_exact_law(material):
        raise InputError(
            "this material is not linear, so it has no pole-residue law. "
            "Learn one instead: femvisco train CELL.toml -o law.pt"
        )
    if isinstance(material, Cell | Fibres):
        from femvisco.micro.reduce.projection import meshed_law
        from femvisco.micro.reduce.refinement import converged_cell

        phases = [_relaxation(phase) for phase in material.constituents.values()]
        cell = converged_cell(material, phases) if isinstance(material, Fibres) else material
        law, error = meshed_law(cell, phases, tolerance or DEFAULT_TOLERANCE, check=check)
        return Homogenized(PoleResidue.from_relaxation(law), error, cell)

    if isinstance(material, Graded):
        tolerance = tolerance or DEFAULT_TOLERANCE
        laminate, tolerance = gauss_layers(material, tolerance / 100), 0.98 * tolerance
    else:
        laminate = material if isinstance(material, Laminate) else Laminate([(1.0, material)])
    layers = [_relaxation(layer) for _, layer in laminate.layers]
    law = _laminate_law(laminate.fractions, layers)
    if tolerance is not None:
        law, _ = fewest_poles(law, tolerance)
    result = PoleResidue.from_relaxation(law)
    if not check:
        return Homogenized(result, None)
    s = 1.013 * frequencies(law, per_decade=7)
    direct = laminate_modulus(laminate.fractions, np.array([layer(s) for layer in layers]))
    return Homogenized(result, float(relative_error(result.relaxation(s), direct).max()))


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
        material = converged_cell(material, [_relaxation(phase) for phase in material.constituents.values()])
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


def laminate_modulus(fractions: Array, moduli: Array) -> Array:
    """Backus's average of the layers' moduli, (layers, ..., c, c); for a bar, the harmonic mean."""
    across = np.eye(moduli.shape[-1])[ACROSS[moduli.shape[-1]]]
    along = np.eye(moduli.shape[-1]) - across.T @ across
    compliance = np.linalg.inv(across @ moduli @ across.T)
    coupling = across + compliance @ across @ moduli @ along
    released = along @ (moduli - moduli @ across.T @ compliance @ across @ moduli) @ along
    compliance, coupling, released = (np.tensordot(fractions, x, axes=1) for x in (compliance, coupling, released))
    return released + coupling.swapaxes(-1, -2) @ np.linalg.inv(compliance) @ coupling


def _relaxation(material: Material) -> Relaxation:
    law = effective_law(material, None if isinstance(material, Laminate) else _NESTED_TOLERANCE)
    assert isinstance(law, LinearLaw)
    return law.relaxation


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
