"""Computes a network's stress over a whole history, and the derivatives of that stress with respect to the weights."""

from typing import NamedTuple, Self

import numpy as np
import torch

from femvisco.arrays import Array
from femvisco.learn.passive import recurrence
from femvisco.learn.passive.modules import NetworkModule
from femvisco.learn.passive.steps import Steps


class Matrices(NamedTuple):
    """The weights of a `NetworkModule`, multiplied out into the matrices that a time step uses.

    With the features f = [ε, φ], the law is

        z = drive f,    A = compliance⁻¹ (z − ξ),    σ = output [f, ε', A].

    This class is also used for the derivatives of these arrays, which have a last axis for the weights.
    """

    ridge_weights: Array
    ridge_biases: Array
    drive: Array
    compliance: Array
    flow: Array
    output: Array

    @classmethod
    def of(cls, module: NetworkModule) -> Self:
        size = module.state_size
        coupling = torch.eye(size, dtype=torch.float64) if module.shaped else module.coupling
        inverse = torch.linalg.inv_ex(coupling).inverse
        ridge_drive = module.ridge_drive() if module.shaped else coupling.new_zeros(size, module.ridges)
        outputs = [
            module.spring.T @ module.spring,
            module.ridge_weights.T * module.ridge_gains**2,
            module.dashpot.T @ module.dashpot,
            module.drive.T,
        ]
        tensors = (
            module.ridge_weights,
            module.ridge_biases,
            torch.hstack([module.drive, ridge_drive]),
            inverse.T @ inverse,
            torch.hstack([module.log_rates[:, None], module.log_yields, module.exponents()]),
            torch.hstack(outputs),
        )
        return cls(*(tensor.numpy().copy() for tensor in tensors))


class Unrolled:
    """A network integrated over one history.

    Attributes:
        force: The force A at each stage, (steps, 2, states).
        residual: The weighted error of the stress, (steps, components).
    """

    def __init__(self, matrices: Matrices, steps: Steps) -> None:
        self.matrices, self.steps = matrices, steps
        self._group = steps.stress.shape[1]
        self._inputs = steps.strain @ matrices.ridge_weights.T + matrices.ridge_biases
        ridges = np.arcsinh(self._inputs) - np.arcsinh(matrices.ridge_biases)
        self._features = np.concatenate([steps.strain, ridges], axis=2)
        drive = np.tensordot(self._features, matrices.drive.T, axes=1)
        self.force = recurrence.forces(steps.dt, drive, matrices.compliance, matrices.flow, self._group)
        self._signals = np.hstack([self._features[:, 1], steps.strain_rate, self.force[:, 1]])
        self.residual = steps.weights[:, None] * (self._signals @ matrices.output.T - steps.stress) @ steps.whitening

    def jacobian(self, derivatives: Matrices) -> Array:
        """Return the derivatives of `residual` with respect to the weights, (steps, components, weights).

        This is forward sensitivity analysis. With H the compliance, a stage solves H A + dt γA = z − ξ_old, and then
        sets ξ = z − H A. Let δ be the derivative with respect to a weight, and let J be the derivative of the left side
        with respect to A. Then

            δξ = T δξ_old + (I − T) u + T v,    with T = H J⁻¹,

        where u = δz − δH A and v = dt δγ A are taken at a fixed force. The force follows from H δA = u − δξ.
        """
        m, steps, group, size = self.matrices, self.steps, self._group, self.force.shape[2]
        ridges = np.tensordot(steps.strain, derivatives.ridge_weights, (2, 1)) + derivatives.ridge_biases
        ridges /= np.hypot(1, self._inputs)[..., None]
        ridges -= derivatives.ridge_biases / np.hypot(1, m.ridge_biases)[:, None]
        stress = np.tensordot(self._signals, derivatives.output, (1, 1))
        stress += m.output[:, group : self._features.shape[2]] @ ridges[:, 1]
        if size:
            # `direct` is u, `transfer` is T, and `source` is (I − T) u + T v.
            direct = np.tensordot(
                np.concatenate([self._features, -self.force], axis=2),
                np.concatenate([derivatives.drive, derivatives.compliance], axis=1),
                (2, 1),
            )
            if m.drive[:, group:].any():
                direct += m.drive[:, group:] @ ridges
            matrices, by_flow = recurrence.linearization(steps.dt, self.force, m.compliance, m.flow, group)
            transfer = m.compliance @ np.linalg.inv(matrices)
            source = (np.eye(size) - transfer) @ direct
            of_flow = derivatives.flow.any(axis=(0, 1))  # the weights that belong to the flow rules
            fluidity = np.einsum("tsgk,gkw->tsgw", by_flow, derivatives.flow[..., of_flow])
            source[..., of_flow] += transfer @ (self.force[..., None] * fluidity[:, :, np.arange(size) // group])
            state = recurrence.propagate(transfer, source)
            stress += np.linalg.solve(m.compliance, m.output[:, -size:].T).T @ (direct[:, 1] - state)
        return steps.whitening @ stress * steps.weights[:, None, None]
