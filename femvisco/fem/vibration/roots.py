"""The roots s of a projected dynamic stiffness, at which Z(s) y = 0 has a solution. All matrices here are small."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from femvisco.arrays import Array
from femvisco.fem.vibration.subspace import Subspace

_GROUP = 1.2  # modes whose ω² differ by less than this factor are found with the same moduli


class Root(NamedTuple):
    """A motion that varies as exp(st), with the amplitude of each vector of the subspace."""

    s: complex
    amplitudes: Array


class ProjectedEigenproblem:
    """The eigenproblem on a subspace. The subspace contains the structure's rigid motions, whose number is `rigid`."""

    def __init__(self, subspace: Subspace, rigid: int) -> None:
        self._subspace, self._factors, self._rigid = subspace, subspace.stiffness.factors, rigid
        self._displacements, self._pressures = np.flatnonzero(subspace.part == 0), np.flatnonzero(subspace.part == 1)
        self._mass = subspace.terms[-1][np.ix_(self._displacements, self._displacements)]

    def search(self, count: int, omega: float) -> tuple[list[Root], list[Root]]:
        """Return the lowest `count` modes of an undamped model, and starting values for `refine`.

        The modulus of the undamped model is the storage plus the loss modulus, at each mode's own frequency. Its roots
        are s = iω. `omega` is a guess of the lowest ω.
        """
        undamped: list[Root] = []
        starts: list[Root] = []
        while len(undamped) < min(count, len(self._displacements) - self._rigid):
            first = len(undamped)
            # Iterate until the moduli are evaluated at about the frequency of the next mode.
            for _ in range(40):
                stiffness, complete = self._condensed(1j * omega)
                values, vectors = self._real_modes(stiffness, omega)
                if abs(np.sqrt(values[first]) / omega - 1) < 0.03:
                    break
                omega = float(np.sqrt(values[first]))
            group = range(first, min(count, np.searchsorted(values, _GROUP * values[first], side="right")))
            undamped += [Root(1j * np.sqrt(values[k]), complete @ vectors[:, k]) for k in group]
            # Damping couples a mode with its neighbours, so solve the damped problem on the modes near this group.
            near = vectors[:, (values > values[first] / 3) & (values < 3 * _GROUP * values[first])]
            damped, combinations = scipy.linalg.eig(near.T @ stiffness @ near, near.T @ self._mass @ near)
            distance = np.abs(np.log(np.abs(damped.real + damped.imag) / values[first] / _GROUP**0.5))
            for k in np.flatnonzero(distance <= max(2 * np.log(_GROUP), distance.min())):
                starts.append(Root(1j * np.sqrt(damped[k]), complete @ near @ combinations[:, k]))
        return undamped, starts

    def start_near(self, s: complex) -> Root:
        """Return a starting value for `refine` that leads to the root nearest to s. It uses inverse iteration."""
        shape, near = np.cos(np.arange(len(self._subspace)) * abs(s)) + 0j, s * (1 + 1e-7)
        for _ in range(3):
            shape = self._subspace.solve(self._factors(near), self._subspace.terms[-1] @ shape)
            shape /= np.linalg.norm(shape)
        return Root(near, shape)

    def refine(self, starts: list[Root]) -> list[Root]:
        """Iterate from each start to a root. Return the distinct roots that oscillate, in ascending order of |s|."""
        roots: list[Root] = []
        for root in filter(None, map(self._newton, starts)):
            twins = [x.amplitudes[self._displacements] for x in roots if abs(x.s - root.s) < 1e-5 * abs(root.s)]
            shapes = np.array([*twins, root.amplitudes[self._displacements]])
            if root.s.imag > abs(root.s.real) and np.linalg.svd(shapes, compute_uv=False)[-1] > 0.02:
                roots.append(root)
        return sorted(roots, key=lambda root: abs(root.s))

    def _condensed(self, s: complex) -> tuple[Array, Array]:
        """Return K(s) with the pressures eliminated, and the map from the displacement amplitudes to all amplitudes."""
        whole = np.tensordot(self._factors(s)[:-1], self._subspace.terms[:-1], axes=1)
        displacements, pressures = self._displacements, self._pressures
        complete = np.eye(len(whole), dtype=complex)[:, displacements]
        complete[pressures] = -np.linalg.solve(
            whole[np.ix_(pressures, pressures)], whole[np.ix_(pressures, displacements)]
        )
        return whole[displacements] @ complete, complete

    def _real_modes(self, stiffness: Array, omega: float) -> tuple[Array, Array]:
        """Return ω² and the shapes of the undamped model, without the rigid motions.

        The shifted and inverted problem M y = (K + omega² M) y / (ω² + omega²) is solved, because it gives the lowest
        modes accurately. `axes` is a basis in which K + omega² M is the identity.
        """
        shifted = stiffness.real + stiffness.imag + omega**2 * self._mass
        scale = np.abs(np.diag(shifted)) ** -0.5
        sizes, axes = np.linalg.eigh(scale[:, None] * (shifted + shifted.T) / 2 * scale)
        axes = scale[:, None] * axes / np.sqrt(np.maximum(sizes, 1e-15))
        inverses, vectors = np.linalg.eigh(axes.T @ self._mass @ axes)
        values = np.maximum(1 / np.maximum(inverses[::-1], 1e-14 / omega**2) - omega**2, 1e-6 * omega**2)
        return values[self._rigid :], (axes @ vectors[:, ::-1])[:, self._rigid :]

    def _newton(self, start: Root) -> Root | None:
        """Iterate from `start` to a root, and return None if none is found.

        The method is nonlinear inverse iteration (Ruhe, SIAM J. Numer. Anal. 10 (1973) 674-689).
        """
        (s, shape), displacements, change = start, self._displacements, np.inf
        for _ in range(30):
            shape = shape / np.linalg.norm(shape[displacements])
            if change < 1e-10:
                break
            derivatives = self._subspace.stiffness.factor_derivatives(s)
            try:
                new = self._subspace.solve(self._factors(s), derivatives @ (self._subspace.terms @ shape))
            except np.linalg.LinAlgError:  # s is a root to the last digit
                return Root(s, shape)
            step = 1 / np.vdot(shape[displacements], new[displacements])
            shape, earlier, change = new * step, change, abs(step / s)
            s -= step * min(1.0, 0.5 / change)
            change = 0.0 if earlier / 2 < change < 1e-6 else change  # rounding has stopped the convergence
        return Root(complex(s), shape) if change < 1e-10 else None
