"""Optimizes the points of a reduced cell, so that a few points are as accurate as many.

The strain operators and the weights of the points are fitted freely, without being tied to the mesh. The target is the
force on the coordinates from all points of the full cell, which needs no solve of that cell. This follows empirically
corrected cluster cubature, E3C (Wulfinghoff and Hauck, 2025, arXiv:2501.13631). The weights stay positive, so the cell
stays passive.

The laws are black boxes, so the gradient uses only their tangents. It takes a point's memory of earlier steps to be an
inelastic strain, ε − C⁻¹σ with the tangent C at rest. That is exact for flow without hardening.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from femvisco.arrays import Array
from femvisco.errors import ComputationError
from femvisco.laws.blocks import BlockStep
from femvisco.laws.point.paths import LoadPath, follow
from femvisco.laws.reduced.cell import Part, ReducedCell
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.threads import each_in_threads, in_threads, usable_threads

_OF_A_PHASE = 0.3  # the weight of one phase's mean stress, if there are several


class CubatureFit:
    """Fits points to the forces of all points of the full cell.

    Args:
        cell: A reference cell, whose coordinates along the paths are used.
        everywhere: Functions that each give some points of the full cell, and the number of their part among
            those of `cell` that have points.
        families: The paths along which the forces are compared. The paths of a family have the same steps.
        importance: The weight of the force on each coordinate.
    """

    def __init__(
        self, cell: ReducedCell, everywhere: Sequence[Callable[[], tuple[int, Part]]],
        families: Sequence[Sequence[LoadPath]], importance: Array,
    ) -> None:  # fmt: skip
        law = ReducedLaw(cell)
        self._threads = usable_threads() if law.thread_safe else 1
        self._families = in_threads([functools.partial(_Family, law, paths) for paths in families], self._threads)

        def forces(piece: Callable[[], tuple[int, Part]]) -> tuple[int, list[Array]]:
            number, part = piece()
            (points := _Points(part)).assign(points.unknowns)
            return number, [points.forces(points.stresses(family.x, family.steps)) for family in self._families]

        sums = [np.zeros((sum(x.law is not None for x in cell.parts), *family.x.shape)) for family in self._families]
        for number, found in each_in_threads([functools.partial(forces, piece) for piece in everywhere], self._threads):
            for total, own in zip(sums, found, strict=True):
                total[number] += own
        for family, total in zip(self._families, sums, strict=True):
            family.aim_at(total, importance, cell)

    def tune(self, cell: ReducedCell, iterations: int) -> ReducedCell:
        """Return `cell` with its points fitted by L-BFGS. It must have the same parts and modes as the reference."""
        groups = [_Points(part) for part in cell.parts if part.law]
        start = [group.unknowns for group in groups]
        ends, least, best = np.cumsum(list(map(len, start)))[:-1], np.inf, np.concatenate(start)

        def loss(unknowns: Array) -> tuple[float, Array]:
            nonlocal least, best
            for group, own in zip(groups, np.split(unknowns, ends), strict=True):
                group.assign(own)
            try:
                with np.errstate(all="ignore"):
                    found = in_threads(
                        [functools.partial(family.loss, groups) for family in self._families], self._threads
                    )
            except ComputationError:
                return 1e30, np.zeros_like(unknowns)
            if (value := float(sum(own for own, _ in found))) < least:
                least, best = value, unknowns.copy()
            return value, np.sum([slope for _, slope in found], axis=0)

        options = {"maxfun": iterations, "maxcor": 20, "maxls": 6, "ftol": 1e-12, "gtol": 1e-12}
        minimize(loss, best, jac=True, method="L-BFGS-B", options=options)
        tuned = iter([group.assign(own) for group, own in zip(groups, np.split(best, ends), strict=True)])
        return replace(cell, parts=[next(tuned) if part.law else part for part in cell.parts])


class _Points:
    """The points of one part while they are fitted. Their arrays are in blocks, with spare points of zero weight.

    Strains that are zero in all points stay zero. So the points stay free of a change of volume, and a
    2D run can still leave out the modes that move out of the plane.

    Attributes:
        operator: B, as (blocks × components × 8, coordinates).
        weights: The weight of each of its rows.
    """

    def __init__(self, part: Part) -> None:
        assert part.law is not None
        self.part, self.step = part, BlockStep(part.law)
        self.unknowns = np.append(part.strains, np.log(part.weights))
        self.shape = -(-len(part.weights) // 8), len(part.turn), 8
        self._last_states: dict[int, Array] = {}  # along each family. They save a law that iterates most of its work

    @functools.cached_property
    def compliance(self) -> Array:
        return np.linalg.pinv(self.part.at_rest[0], 1e-9)

    @functools.cached_property
    def _allowed(self) -> tuple[Array, Array]:
        """The projection on the strains that the points have at first, and the entries that any of them has."""
        rows = np.hstack(list(self.part.strains))
        projection = rows @ np.linalg.pinv(rows, 1e-9)
        return projection * (np.abs(projection) > 1e-9), self.part.strains.any(axis=0)

    def assign(self, unknowns: Array) -> Part:
        """Take the strains and the logarithms of the weights from a vector, and return the part that they make."""
        points, (blocks, size, _) = len(self.part.weights), self.shape
        strains, weights = unknowns[:-points].reshape(self.part.strains.shape), np.exp(unknowns[-points:])
        padded = np.pad(strains, ((0, -points % 8), (0, 0), (0, 0))).reshape(blocks, 8, size, -1)
        self.operator = padded.swapaxes(1, 2).reshape(8 * blocks * size, -1)
        self.weights = np.repeat(np.pad(weights, (0, -points % 8)).reshape(blocks, 1, 8), size, axis=1).ravel()
        return replace(self.part, strains=strains.copy(), weights=weights)

    def stresses(self, x: Array, steps: Array, tangents: Array | None = None) -> Array:
        """The stress along paths of coordinates, (steps, paths, rows of `operator`). Also writes any `tangents`."""
        law, lag = self.step.law, self.part.lag
        strains = (x.reshape(-1, x.shape[2]) @ self.operator.T).reshape(len(x), -1, *self.shape[1:])
        stress, lagging = np.empty_like(strains), np.zeros_like(strains[0])
        guesses = self._last_states.pop(id(x), None)
        states = np.zeros((len(x) + 1, strains.shape[1], law.state_size, 8))
        for row, dt in enumerate(steps.tolist()):
            rate = (strains[row] - lagging) / dt if lag else None
            guess, tangent = (None if own is None else own[row] for own in (guesses, tangents))
            self.step(dt, strains[row], rate, states[row], guess, stress[row], states[row + 1], tangent)
            lagging = lagging if rate is None else lagging + dt * rate
        if tangents is not None and self.step.starts_from_guess:
            self._last_states[id(x)] = states[1:]
        return stress.reshape(*x.shape[:2], -1)

    def forces(self, stress: Array) -> Array:
        """The forces on the coordinates, from what `stresses` gave."""
        flat = stress.reshape(-1, len(self.weights)) @ (self.weights[:, None] * self.operator)
        return flat.reshape(*stress.shape[:2], -1)

    def gradient(self, x: Array, stress: Array, tangents: Array, by_force: Array) -> Array:
        """The derivative of the loss by the unknowns, from its derivative by this part's forces."""
        (blocks, size, _), points = self.shape, len(self.part.weights)
        x, stress, by_force = (values.reshape(-1, values.shape[2]) for values in (x, stress, by_force))
        by_stress = by_force @ self.operator.T * self.weights
        by_weight = np.einsum("sr,sr->r", by_stress, stress).reshape(self.shape).sum(axis=1).ravel()[:points]
        by_strain = by_stress.reshape(len(tangents), -1, size, 8)
        by_memory = np.zeros_like(by_strain[0])
        for row in reversed(range(len(tangents))):
            load = by_strain[row] - self.compliance.T @ by_memory
            load = np.einsum("bijk,bik->bjk", tangents[row].reshape(-1, size, size, 8), load)
            by_strain[row], by_memory = load + by_memory, -load
        by_operator = by_stress.T @ x + self.weights[:, None] * (stress.T @ by_force)
        by_operator = by_operator.reshape(blocks, size, 8, -1).swapaxes(1, 2).reshape(8 * blocks, size, -1)[:points]
        return np.append(self._allowed[1] * (self._allowed[0] @ by_operator), by_weight)


class _Family:
    """Paths with the same `steps`, and the coordinates `x` of a cell along them, (steps, paths, coordinates)."""

    def __init__(self, law: ReducedLaw, paths: Sequence[LoadPath]) -> None:
        traces = (follow(law, path, error=1e-4, coordinates=law.state_size) for path in paths)
        self.x = np.stack([law.coordinates_at(trace.strain, trace.fluctuation) for trace in traces], axis=1)
        self.steps = paths[0].steps

    def aim_at(self, forces: Array, importance: Array, cell: ReducedCell) -> None:
        """Take the true forces of each part. Errors are relative to their sum, or to a tenth of its peak so far."""
        size, self._forces = np.linalg.norm(importance * forces.sum(axis=0), axis=2, keepdims=True), forces
        self._scale = (importance / np.maximum(size, 0.1 * np.maximum.accumulate(size) + 1e-300)) ** 2
        share = _OF_A_PHASE**2 if len(forces) > 1 and cell.parts[0].name else 0.0
        self._own_scale = share * self._scale * (np.arange(cell.coordinates) < cell.components)

    def loss(self, groups: Sequence[_Points]) -> tuple[float, Array]:
        """The sum of the squared relative errors of the forces, and its gradient."""
        x, stresses, tangents, errors = self.x, [], [], []
        for group, true in zip(groups, self._forces, strict=True):
            blocks, size, _ = group.shape
            tangents.append(np.empty((len(x), x.shape[1] * blocks, size * size, 8)))
            stresses.append(group.stresses(x, self.steps, tangents[-1]))
            errors.append(group.forces(stresses[-1]) - true)
        total = sum(errors)
        value = np.sum(self._scale * total**2) + sum(np.sum(self._own_scale * own**2) for own in errors)
        slopes = [
            group.gradient(x, stress, tangent, 2 * (self._scale * total + self._own_scale * own))
            for group, stress, tangent, own in zip(groups, stresses, tangents, errors, strict=True)
        ]
        return float(value), np.concatenate(slopes)
