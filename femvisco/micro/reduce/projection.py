"""The problem of a linear 2D or 3D cell, projected on a few fluctuations.

This is a reduced basis method with a greedy choice of the basis (Rozza, Huynh and Patera, Arch. Comput. Methods Eng. 15
(2008) 229-275). For Kelvin-Voigt phases it builds a block Krylov space, like moment matching.

1. The modulus of each phase is a sum of springs and dashpots, each times a function of s. So the stiffness of the cell
   is a combination of a few fixed matrices, called the terms. These are projected once for all s.
2. At a frequency s, the projected problem is solved for the six unit strains. In the full cell, that solution leaves a
   residual force R.
3. Let P be the cell's stiffness for some real moduli, and let r be the smallest ratio of the moduli at s to those real
   moduli. Then RᴴP⁻¹R / r bounds the error of the effective modulus. If this bound is too large, P⁻¹R is added to the
   basis.
4. Steps 2 and 3 are repeated for frequencies over the whole range. If P must be factorized, it is reused for all
   frequencies at which the contrast between the phases is within a factor of 500 of the contrast in P.
5. The projected cell is a small system of springs and dashpots, which `condense` turns into poles and residues.

Projection keeps energy and dissipation positive, so the law is passive. Thermal strains are further loads in step 2.
"""

import functools
import itertools
import operator
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from femvisco.arrays import Array
from femvisco.console import progress
from femvisco.laws.linear.relaxation import Relaxation, square_root
from femvisco.micro.reduce.expansion import ThermalStrains
from femvisco.micro.reduce.truncation import frequencies, whitening
from femvisco.micro.solve.interface import LinearCell, Solver, Subspace

_SPACING = 0.6  # the change in the logarithm of the phases' contrast between two tested frequencies


def cell_frequencies(phases: Sequence[Relaxation]) -> Array:
    """Frequencies that cover the range in which a composite of `phases` changes.

    Sums of the phases are included, because the dashpot of one phase can relax against the spring of another.
    """
    pairs = itertools.combinations(phases[:12], 2)
    return frequencies(
        *phases, functools.reduce(operator.add, phases), *itertools.starmap(operator.add, pairs), per_decade=5
    )


def hardest_rates(phases: Sequence[Relaxation]) -> Array:
    """The few real values of s at which the moduli of the phases differ most, from each other or from their shear."""
    s = cell_frequencies(phases).imag
    logs = _logarithms(np.stack([phase(s) for phase in phases], axis=1))
    logs -= logs.mean(axis=1, keepdims=True)
    chosen = [int(np.ptp(logs, axis=1).argmax())]
    for values in (*logs.T, *-logs.T):
        if values.max() > values[chosen].max() + 0.2 and len(chosen) < 4:
            chosen.append(int(values.argmax()))
    return s[chosen]


class Projection:
    """A basis of fluctuations on which the error of the cell's modulus is at most `tolerance`.

    The coordinates are the six macroscopic strains, the amplitudes of any patterns of thermal strain, and the
    amplitudes of the fluctuations, in this order. A pattern is added to the strain, so heating gives it a negative
    amplitude.

    Attributes:
        loads: The number of coordinates that are not fluctuations.
        basis: This rank's rows of the fluctuations, (unknowns, fluctuations).
    """

    def __init__(
        self, cell: LinearCell, phases: Sequence[Relaxation], tolerance: float, strains: ThermalStrains | None = None
    ) -> None:
        self._strains = strains
        # Step 1: all springs and dashpots of the phases are combinations of a few fields of moduli, the terms.
        self._rates, parts = _parts(phases)
        terms, self._mixing = _independent(parts)
        patterns = strains.patterns if strains else np.zeros((0, len(phases), 6))
        subspace = cell.subspace(terms, patterns)
        self.loads, self._energies = 6 + len(patterns), subspace.energies

        # For step 4, compare the moduli at each tested frequency with the real moduli of every other one.
        s = cell_frequencies(phases)
        moduli = np.stack([phase(s) for phase in phases], axis=1)
        tested = _spread_out(moduli)
        s, moduli = s[tested], moduli[tested].real + moduli[tested].imag
        moduli += 1e-13 * np.trace(moduli, axis1=2, axis2=3)[:, :, None, None] * np.eye(6)
        whitened = np.linalg.inv(np.linalg.cholesky(moduli))[:, None]
        ratios = np.linalg.eigvalsh(whitened @ moduli @ whitened.swapaxes(-1, -2))  # (centre, s, phase, 6)
        softest = ratios.min(axis=(2, 3))
        contrast = ratios.max(axis=(2, 3)) / np.maximum(softest, 1e-300)

        waiting = np.ones(len(s), bool)
        with progress("Solving the cell", len(s)) as update:
            while waiting.any():
                # Take P from the frequency (the centre) whose solver can serve the most waiting frequencies.
                within = (contrast <= 1.001 * cell.contrast_limit) & waiting
                distance = np.where(waiting, np.inf, contrast).min(axis=1)  # from the frequencies that are done
                spread = np.where(within, contrast, 0).max(axis=1).round(3)
                centre = np.lexsort((-distance, spread, -within.sum(axis=1)))[0]
                solver = cell.solver(moduli[centre])
                for k in sorted(np.flatnonzero(within[centre]), key=lambda k: -contrast[centre, k]):
                    while self._enrich(s[k], subspace, solver, tolerance * softest[centre, k] / 2):
                        update(np.sum(~waiting), f"{len(subspace.basis)} fluctuations")
                    waiting[k] = False
                solver.release()
        self.basis = subspace.basis.T
        self._equilibrate()

    def relaxation(self) -> Relaxation:
        """The projected cell as a law in all its coordinates."""
        long_term, viscosity, *branches = np.tensordot(self._mixing, self._energies, axes=1)
        return Relaxation(long_term, viscosity, self._rates, np.reshape(branches, (-1, *long_term.shape)))

    def roots(self) -> tuple[Array, Array, list[tuple[float, Array]]]:
        """The projected cell without its thermal strains, as the arguments of `condense`."""
        law = self.relaxation()
        law = law.transformed(np.delete(np.eye(law.components), range(6, self.loads), axis=0))
        branches = [(rate, square_root(part)) for rate, part in zip(law.rates, law.branches, strict=True)]
        return square_root(law.long_term), square_root(law.viscosity), branches

    def clamped(self, s: Array) -> Array:
        """For each s, the modulus and then the stress for a unit rise in temperature at zero strain: (s, 6, 7)."""
        assert self._strains
        stresses = np.array([energy[:6] @ coordinates for energy, coordinates in map(self._solve, s)])
        thermal = -stresses[:, :, 6:] @ self._strains.amplitudes(s)[:, :, None]
        return np.concatenate([stresses[:, :, :6], thermal], axis=2)

    def fluctuations(self, s: float, strains: Array) -> Array:
        """This rank's part of the fluctuation under each column of `strains` times exp(st), as rows."""
        return (self._solve(s)[1][self.loads :, :6] @ strains).T.astype(self.basis.dtype) @ self.basis.T

    def _factors(self, s: complex) -> Array:
        """The factor of each term at `s`."""
        return np.concatenate([[1, s], s / (s + self._rates)]) @ self._mixing

    def _solve(self, s: complex) -> tuple[Array, Array]:
        """The projected stiffness, and all coordinates under each unit load."""
        energy, n = np.tensordot(self._factors(s), self._energies, axes=1), self.loads
        return energy, np.vstack([np.eye(n), -np.linalg.solve(energy[n:, n:], energy[n:, :n])])

    def _enrich(self, s: complex, subspace: Subspace, solver: Solver, allowed: float) -> bool:
        """Add the fluctuations that the residual at `s` requires, and return whether there were any."""
        # Step 2. The six strains are combined so that soft directions count as much as stiff ones.
        energy, coordinates = self._solve(s)
        modulus = energy[: self.loads] @ coordinates
        thermal = (np.abs(np.diag(modulus)) + 1e-8 * np.abs(np.diag(energy))[: self.loads] + 1e-300)[6:]
        weights = scipy.linalg.block_diag(whitening(modulus[:6, :6]), np.diag(thermal**-0.5))
        coordinates = subspace.comm.bcast(coordinates @ weights.T)
        # Step 3.
        grown = subspace.extend(solver.corrections(subspace.residuals(self._factors(s), coordinates), allowed))
        self._energies = subspace.energies
        return grown

    def _equilibrate(self) -> None:
        """Scale each fluctuation to the energy of a unit strain, so that no coordinate is lost in rounding."""
        diagonals = np.einsum("tii->ti", self._energies)
        scale = (diagonals / diagonals[:, :6].max(axis=1, keepdims=True)).max(axis=0).clip(1e-300) ** -0.5
        scale[: self.loads] = 1.0
        self.basis *= scale[self.loads :]
        self._energies *= np.outer(scale, scale)


def _parts(phases: Sequence[Relaxation]) -> tuple[Array, Array]:
    """The rates of all branches; and the long-term, viscous and branch moduli, (parts, phases, 6, 6)."""
    rates = np.unique(np.concatenate([phase.rates for phase in phases]))
    parts = np.zeros((2 + len(rates), len(phases), 6, 6))
    for number, phase in enumerate(phases):
        parts[:2, number] = phase.long_term, phase.viscosity
        np.add.at(parts[:, number], 2 + np.searchsorted(rates, phase.rates), phase.branches)
    return rates, parts


def _independent(parts: Array) -> tuple[Array, Array]:
    """The fewest parts that span all of them (the terms), and the factors, (parts, terms), that give each part."""
    scaled = parts / np.linalg.norm(parts, axis=(2, 3)).max(axis=0)[:, None, None]
    flat = scaled.reshape(len(parts), -1)
    norms = np.linalg.norm(flat, axis=1, keepdims=True)
    flat = flat / np.where(norms > 0, norms, 1.0)
    triangle, order = scipy.linalg.qr(flat.T, mode="r", pivoting=True)
    chosen = order[: np.sum(np.abs(np.diag(triangle)) > 1e-12)]
    mixing = np.linalg.lstsq(flat[chosen].T, flat.T)[0].T
    mixing[np.abs(mixing) < 1e-13] = 0.0
    return parts[chosen] / norms[chosen, :, None, None], mixing * norms


def _spread_out(moduli: Array) -> list[int]:
    """Choose indices of frequencies between which the ratios of the `moduli`, (s, phases, 6, 6), change noticeably."""
    logs, chosen = _logarithms(moduli), [0]
    for k in range(1, len(logs)):
        change = logs[k] - logs[chosen[-1]]
        if np.hypot(np.ptp(change.real), np.ptp(change.imag)) > (_SPACING if k < len(logs) - 1 else 0.05):
            chosen.append(k)
    return chosen


def _logarithms(moduli: Array) -> Array:
    """For each s, the logarithms of the diagonal entries and of the bulk modulus of all phases."""
    volumetric = moduli[..., :3, :3].sum(axis=(-1, -2))[..., None]
    entries = np.concatenate([np.einsum("spii->spi", moduli), volumetric], axis=2)
    return np.log(entries + 1e-300).reshape(len(moduli), -1)
