"""Fits the best passive linear law with a given number of internal variables, by variable projection.

The stress is a sum of terms a · d dᵀ y(t). Here a ≥ 0 is an amplitude, d is a unit direction, and y is the strain, the
strain rate or the response of a Maxwell branch. For given rates and directions, the amplitudes follow from non-negative
least squares. So the nonlinear search is only over the rates of the branches and, in a solid, the directions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import torch
from scipy.optimize import nnls

from femvisco.arrays import Array
from femvisco.learn.passive.marquardt import Marquardt
from femvisco.learn.passive.modules import PoleModule
from femvisco.learn.passive.responses import RateBand, Responses

_ITERATIONS = 60
_UNSTRAINED = 1e-14  # along an axis with less than this share of the squared strain, there are only rounding errors
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Poles:
    """A linear law with given rates and directions, and with the amplitudes that fit `data` best.

    Attributes:
        data: The data to fit.
        band: The range of the rates.
        angles: The sine of each angle is the position of a branch in the band, so no rate can leave the band.
        directions: The directions of the spring's terms, then the dashpot's terms, and then the branches;
            (terms, components).
    """

    data: Responses
    band: RateBand
    angles: Array
    directions: Array

    @property
    def rates(self) -> Array:
        return self.band.rates(np.sin(self.angles))

    @property
    def amplitudes(self) -> Array:
        return self._projection[0]

    @cached_property
    def residual(self) -> Array:
        return self._residual(self.data, self._signals)

    @property
    def loss(self) -> float:
        return float(np.sum(self.residual**2))

    def error(self, other: Responses) -> float:
        """Return the relative error on other data."""
        return float(np.linalg.norm(self._residual(other, self._inputs(other))))

    def module(self) -> PoleModule:
        """Return the law as a module, with the whitening undone and the branches sorted by rate."""
        components, order = self.directions.shape[1], np.argsort(self.rates)
        factors = np.sqrt(self.amplitudes)[:, None] * self.directions @ np.linalg.inv(self.data.whitening)
        spring, dashpot, drive = np.split(factors, [components, 2 * components])
        weights = {"spring": spring, "dashpot": dashpot, "drive": drive[order], "log_rates": np.log(self.rates[order])}
        module = PoleModule(components, len(order))
        module.load_state_dict({name: torch.from_numpy(value) for name, value in weights.items()})
        return module

    def refined(self) -> "Poles":
        """Return the law at the nearest local minimum of the loss, found by the Levenberg-Marquardt method."""
        components = self.directions.shape[1]
        best, optimizer = self, Marquardt(tolerance=1e-3 if components == 1 else 1e-2)
        tried = [self]

        def loss_at(x: Array) -> float:
            angles, entries = np.split(x, [len(self.angles)])
            directions = entries.reshape(-1, components) if components > 1 else self.directions
            unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
            tried[0] = Poles(self.data, self.band, angles, unit)
            return tried[0].loss

        for _ in range(_ITERATIONS):
            x = np.concatenate([best.angles, best.directions.ravel() if components > 1 else []])
            if optimizer.converged or not len(x):
                break
            derivatives = best._jacobian()
            _, loss = optimizer.step(
                x, best.loss, derivatives @ best.residual.ravel(), derivatives @ derivatives.T, loss_at
            )
            best = tried[0] if loss < best.loss else best
        return best

    def realigned(self) -> "Poles":
        """Fit the spring and the dashpot as full matrices, and use their principal axes as their directions.

        This brings back terms whose amplitude had become zero. The result is kept only if it has a lower loss.
        """
        components = self.directions.shape[1]
        fixed = 2 * components
        branches = np.einsum("k,kr,ki->ri", self.amplitudes[fixed:], self._along[fixed:], self.directions[fixed:])
        inputs = np.hstack(list(self.data.inputs[:2]))
        sizes = np.linalg.norm(inputs, axis=0) + _TINY
        fitted = np.linalg.lstsq(inputs / sizes, self.data.stress - branches)[0] / sizes[:, None]
        axes = [
            np.linalg.eigh(_symmetrized(matrix, signal) if self.data.whitened else matrix + matrix.T)[1].T
            for matrix, signal in zip(np.split(fitted, 2), self.data.inputs[:2], strict=True)
        ]
        other = Poles(self.data, self.band, self.angles, np.vstack([*axes, self.directions[fixed:]]))
        return min(self, other, key=lambda poles: poles.loss)

    def extended(self) -> "Poles":
        """Return the law with one more branch.

        For each trial rate, the best direction is the leading eigenvector of the correlation between the branch's
        response and the residual. The trial that lowers the loss most, with the other amplitudes free to change, is
        added.
        """
        positions = np.linspace(-0.98, 0.98, len(self.band.nodes))
        signals = np.tensordot(self.band.interpolation(positions), self.data.inputs[2:], axes=1)
        correlation = -signals.swapaxes(1, 2) @ self.residual
        found = []
        for basis in self._subspaces():
            strength, axes = np.linalg.eigh(basis.T @ (correlation + correlation.swapaxes(1, 2)) @ basis)
            directions = axes[:, :, -1] @ basis.T
            terms = _terms(np.einsum("krc,kc->kr", signals, directions), directions)
            gains = strength[:, -1] / (np.linalg.norm(self._unexplained(terms), axis=1) + _TINY)
            best = np.argmax(gains)
            found.append((gains[best], positions[best], directions[best]))
        _, position, direction = max(found, key=lambda branch: branch[0])
        angles = np.append(self.angles, np.arcsin(position))
        return Poles(self.data, self.band, angles, np.vstack([self.directions, direction]))

    def _subspaces(self) -> list[Array]:
        """The subspaces to search for the direction of a new branch: the softest principal axis, the softest two, etc.

        Whitening magnifies the strain in stiff directions. In a search of the whole space, their correlation with the
        residual would hide the correlation of the soft directions.
        """
        if not self.data.whitened:
            return [np.eye(self.directions.shape[1])]
        squares, axes = _principal(self.data.inputs[0])
        return [axes[:, : last + 1] for last in np.flatnonzero(squares >= _UNSTRAINED * squares[-1])]

    def _inputs(self, data: Responses) -> Array:
        """The signal y of each term, (terms, rows, components)."""
        branches = np.tensordot(self.band.interpolation(np.sin(self.angles)), data.inputs[2:], axes=1)
        return np.concatenate([np.repeat(data.inputs[:2], self.directions.shape[1], axis=0), branches])

    @cached_property
    def _signals(self) -> Array:
        return self._inputs(self.data)

    @cached_property
    def _along(self) -> Array:
        """The signal of each term along its direction, dᵀy, (terms, rows)."""
        return np.einsum("krc,kc->kr", self._signals, self.directions)

    def _residual(self, data: Responses, signals: Array) -> Array:
        along = np.einsum("krc,kc->kr", signals, self.directions)
        return along.T @ (self.amplitudes[:, None] * self.directions) - data.stress

    @cached_property
    def _projection(self) -> tuple[Array, Array]:
        """The best amplitudes, and the stress of each term as a row of unit length."""
        terms = _terms(self._along, self.directions)
        sizes = np.linalg.norm(terms, axis=1)
        sizes[sizes == 0] = 1.0
        terms /= sizes[:, None]
        triangle = np.linalg.qr(np.vstack([terms, self.data.stress.ravel()]).T, mode="r")
        return nnls(triangle[:, :-1], triangle[:, -1], maxiter=100 * len(terms))[0] / sizes, terms

    def _unexplained(self, vectors: Array) -> Array:
        """Remove from each row of `vectors` the part that a change of the positive amplitudes could produce."""
        amplitudes, terms = self._projection
        basis = scipy.linalg.qr(terms[amplitudes > 0].T, mode="economic")[0]
        return vectors - vectors @ basis @ basis.T

    def _jacobian(self) -> Array:
        """Kaufman's approximation to the Jacobian of the residual, (unknowns, rows · components).

        The residual is differentiated at fixed amplitudes, first with respect to the angles and then the directions.
        The part that new amplitudes would compensate is then projected out.
        """
        components = self.directions.shape[1]
        weighted, branches = self.amplitudes[:, None] * self.directions, slice(2 * components, None)
        shift = np.cos(self.angles)[:, None] * self.band.interpolation(np.sin(self.angles), derivative=1)
        by_angle = np.tensordot(shift, self.data.inputs[2:], axes=1)
        derivatives = _terms(np.einsum("krc,kc->kr", by_angle, self.directions[branches]), weighted[branches])
        if components > 1:
            by_direction = np.einsum("krj,ki->kjri", self._signals, weighted)
            by_direction += np.einsum("kr,ji->kjri", self.amplitudes[:, None] * self._along, np.eye(components))
            derivatives = np.vstack([derivatives, by_direction.reshape(-1, derivatives.shape[1])])
        return self._unexplained(derivatives)


def _terms(along: Array, directions: Array) -> Array:
    """The stress of each term as one row, from its signal (terms, rows) and its direction (terms, components)."""
    return (along[:, :, None] * directions[:, None]).reshape(len(along), along.shape[1] * directions.shape[1])


def _principal(signal: Array) -> tuple[Array, Array]:
    """The sums of squares of a signal (rows, components) along its principal axes, smallest first, and the axes."""
    squares, axes = np.linalg.eigh(signal.T @ signal)
    return np.maximum(squares, _TINY), axes


def _symmetrized(matrix: Array, signal: Array) -> Array:
    """The symmetric matrix S for which `signal` @ S is nearest to `signal` @ `matrix`.

    Each entry and its transposed entry are averaged with the squared sizes of their signals as weights. With a plain
    mean, the error of a stiff direction would pass into a soft one.
    """
    squares, axes = _principal(signal)
    shared = axes.T @ matrix @ axes * (squares[:, None] / (squares[:, None] + squares))
    return axes @ (shared + shared.T) @ axes.T


def growing_poles(data: Responses, band: RateBand) -> Iterator[Poles]:
    """Yield the best laws that are found with 0, 1, 2, … internal variables."""
    poles = Poles(data, band, np.zeros(0), np.tile(np.eye(data.stress.shape[1]), (2, 1)))
    while True:
        poles = poles.realigned().refined()
        yield poles
        poles = poles.extended()
