"""The best passive linear law with a given number of internal variables, by variable projection.

The law is a sum of terms a · d dᵀ y(t), where y is the strain, its rate or a Maxwell branch's response. The
amplitudes a ≥ 0 come from non-negative least squares. Only the branches' rates, and in a solid the directions
d, are searched for.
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
from femvisco.learn.passive.responses import Band, Responses

_ITERATIONS = 60
_UNSTRAINED = 1e-14  # the share of the squared strain below which an axis holds nothing but rounding
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Poles:
    """A linear law whose amplitudes are the best for `data`.

    Attributes:
        angles: The branches' positions in the band are their sines, which keeps them inside; (states,).
        directions: Of the spring's terms, the dashpot's and the branches; (terms, components).
    """

    data: Responses
    band: Band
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
        """The relative error on other data."""
        return float(np.linalg.norm(self._residual(other, self._inputs(other))))

    def module(self) -> PoleModule:
        components, order = self.directions.shape[1], np.argsort(self.rates)
        factors = np.sqrt(self.amplitudes)[:, None] * self.directions @ np.linalg.inv(self.data.mixing)
        spring, dashpot, drive = np.split(factors, [components, 2 * components])
        weights = {"spring": spring, "dashpot": dashpot, "drive": drive[order], "log_rates": np.log(self.rates[order])}
        module = PoleModule(components, len(order))
        module.load_state_dict({name: torch.from_numpy(value) for name, value in weights.items()})
        return module

    def refined(self) -> "Poles":
        """The nearest local minimum."""
        components = self.directions.shape[1]
        best, optimizer = self, Marquardt(tolerance=1e-3 if components == 1 else 1e-2)
        tried = [self]

        def loss_at(x: Array) -> float:
            angles, turns = np.split(x, [len(self.angles)])
            directions = turns.reshape(-1, components) if components > 1 else self.directions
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
        """The spring and the dashpot along their principal axes, which revives terms that had dropped out."""
        components = self.directions.shape[1]
        fixed = 2 * components
        branches = np.einsum("k,kr,ki->ri", self.amplitudes[fixed:], self._along[fixed:], self.directions[fixed:])
        inputs = np.hstack(list(self.data.inputs[:2]))
        sizes = np.linalg.norm(inputs, axis=0) + _TINY
        line = np.linalg.lstsq(inputs / sizes, self.data.stress - branches)[0] / sizes[:, None]
        axes = [
            np.linalg.eigh(_symmetrized(matrix, signal) if self.data.mixed else matrix + matrix.T)[1].T
            for matrix, signal in zip(np.split(line, 2), self.data.inputs[:2], strict=True)
        ]
        other = Poles(self.data, self.band, self.angles, np.vstack([*axes, self.directions[fixed:]]))
        return min(self, other, key=lambda poles: poles.loss)

    def extended(self) -> "Poles":
        """One more branch: of those that the residual pulls on, the one that lowers the loss most."""
        positions = np.linspace(-0.98, 0.98, len(self.band.nodes))
        signals = np.tensordot(self.band.interpolation(positions), self.data.inputs[2:], axes=1)
        pull = -signals.swapaxes(1, 2) @ self.residual
        found = []
        for basis in self._subspaces():
            strength, axes = np.linalg.eigh(basis.T @ (pull + pull.swapaxes(1, 2)) @ basis)
            directions = axes[:, :, -1] @ basis.T
            terms = _terms(np.einsum("krc,kc->kr", signals, directions), directions)
            gains = strength[:, -1] / (np.linalg.norm(self._unexplained(terms), axis=1) + _TINY)
            best = np.argmax(gains)
            found.append((gains[best], positions[best], directions[best]))
        _, position, direction = max(found, key=lambda branch: branch[0])
        angles = np.append(self.angles, np.arcsin(position))
        return Poles(self.data, self.band, angles, np.vstack([self.directions, direction]))

    def _subspaces(self) -> list[Array]:
        """Where a new branch's direction is sought: along the softest principal axis, the softest two, and so on.

        The mixing magnifies the strain of stiff directions, whose pull would hide that of the soft ones.
        """
        if not self.data.mixed:
            return [np.eye(self.directions.shape[1])]
        squares, axes = _principal(self.data.inputs[0])
        return [axes[:, : last + 1] for last in np.flatnonzero(squares >= _UNSTRAINED * squares[-1])]

    def _inputs(self, data: Responses) -> Array:
        """The y of each term, (terms, rows, components)."""
        branches = np.tensordot(self.band.interpolation(np.sin(self.angles)), data.inputs[2:], axes=1)
        return np.concatenate([np.repeat(data.inputs[:2], self.directions.shape[1], axis=0), branches])

    @cached_property
    def _signals(self) -> Array:
        return self._inputs(self.data)

    @cached_property
    def _along(self) -> Array:
        return np.einsum("krc,kc->kr", self._signals, self.directions)

    def _residual(self, data: Responses, signals: Array) -> Array:
        along = np.einsum("krc,kc->kr", signals, self.directions)
        return along.T @ (self.amplitudes[:, None] * self.directions) - data.stress

    @cached_property
    def _projection(self) -> tuple[Array, Array]:
        """The amplitudes, and the terms that they weigh, scaled to unit length."""
        terms = _terms(self._along, self.directions)
        sizes = np.linalg.norm(terms, axis=1)
        sizes[sizes == 0] = 1.0
        terms /= sizes[:, None]
        triangle = np.linalg.qr(np.vstack([terms, self.data.stress.ravel()]).T, mode="r")
        return nnls(triangle[:, :-1], triangle[:, -1], maxiter=100 * len(terms))[0] / sizes, terms

    def _unexplained(self, vectors: Array) -> Array:
        """The part of each row of `vectors` that no change of the positive amplitudes can mimic."""
        amplitudes, terms = self._projection
        basis = scipy.linalg.qr(terms[amplitudes > 0].T, mode="economic")[0]
        return vectors - vectors @ basis @ basis.T

    def _jacobian(self) -> Array:
        """Kaufman's approximation to the derivatives of the residual, (unknowns, rows · components)."""
        components = self.directions.shape[1]
        weighted, branches = self.amplitudes[:, None] * self.directions, slice(2 * components, None)
        shift = np.cos(self.angles)[:, None] * self.band.interpolation(np.sin(self.angles), derivative=1)
        moved = np.tensordot(shift, self.data.inputs[2:], axes=1)
        derivatives = _terms(np.einsum("krc,kc->kr", moved, self.directions[branches]), weighted[branches])
        if components > 1:
            turned = np.einsum("krj,ki->kjri", self._signals, weighted)
            turned += np.einsum("kr,ji->kjri", self.amplitudes[:, None] * self._along, np.eye(components))
            derivatives = np.vstack([derivatives, turned.reshape(-1, derivatives.shape[1])])
        return self._unexplained(derivatives)


def _terms(along: Array, directions: Array) -> Array:
    """Each term's stress as one row, from its history (terms, rows) and direction (terms, components)."""
    return (along[:, :, None] * directions[:, None]).reshape(len(along), along.shape[1] * directions.shape[1])


def _principal(signal: Array) -> tuple[Array, Array]:
    """The sums of squares of a signal (rows, components) along its principal axes, smallest first, and the axes."""
    squares, axes = np.linalg.eigh(signal.T @ signal)
    return np.maximum(squares, _TINY), axes


def _symmetrized(matrix: Array, signal: Array) -> Array:
    """The symmetric matrix S for which `signal` @ S is nearest to `signal` @ `matrix`.

    Of two mirrored entries it trusts the one with the larger signal. Their plain mean would let the error of one
    pass from a stiff direction into a soft one.
    """
    squares, axes = _principal(signal)
    shared = axes.T @ matrix @ axes * (squares[:, None] / (squares[:, None] + squares))
    return axes @ (shared + shared.T) @ axes.T


def growing_poles(data: Responses, band: Band) -> Iterator[Poles]:
    """The best laws found with 0, 1, 2, … internal variables."""
    poles = Poles(data, band, np.zeros(0), np.tile(np.eye(data.stress.shape[1]), (2, 1)))
    while True:
        poles = poles.realigned().refined()
        yield poles
        poles = poles.extended()
