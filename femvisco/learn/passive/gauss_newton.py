"""Trains one network by the Gauss-Newton method with Levenberg-Marquardt damping."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from femvisco.arrays import Array
from femvisco.learn.loop import Loop
from femvisco.learn.passive.marquardt import Marquardt
from femvisco.learn.passive.modules import NetworkModule
from femvisco.learn.passive.steps import Steps
from femvisco.learn.passive.unrolled import Matrices, Unrolled

# The errors along a history are strongly correlated, so a history counts as only this many observations. The
# regularization charges one observation's share of the loss for a weight that moves by 1 from its initial value. This
# prevents overfitting when there are few data.
_OBSERVATIONS = 10
_DIFFERENCE_STEP = 1e-7
_FACTORS, _SQUARED = ("spring", "dashpot"), ("ridge_gains", "shaping")


def rms_error(module: NetworkModule, histories: Sequence[Steps]) -> float:
    """Return the root mean square of the relative errors, or NaN if the network cannot be integrated."""
    matrices = Matrices.of(module)
    with np.errstate(all="ignore"):
        return math.sqrt(sum(np.sum(Unrolled(matrices, steps).residual ** 2) for steps in histories))


def train_network(module: NetworkModule, histories: Sequence[Steps], loop: Loop, name: str, rounds: int) -> float:
    """Train `module` from its present weights, and return its error on `histories`."""
    weights, optimizer = FreeWeights(module), Marquardt(tolerance=5e-3)
    first, latest = weights.get(), rms_error(module, histories)

    def step(number: int, random: np.random.Generator) -> float | None:
        nonlocal latest
        if optimizer.converged:
            return None
        x = weights.get()
        loss, gradient, curvature = _normal_equations(Matrices.of(module), weights.derivatives(), histories)
        if not np.isfinite(curvature).all():
            return None
        # If the law depends on the square of a weight, the Gauss-Newton curvature of that weight vanishes near zero.
        # This would slow down all the other weights. So add the missing term, which is its gradient over its value.
        squared = np.flatnonzero(weights.squared & (gradient * x > 0))
        curvature[squared, squared] += gradient[squared] / x[squared]
        regularization = loss / (_OBSERVATIONS * len(histories))

        def penalty(x: Array) -> float:
            return regularization * float(np.sum((x - first) ** 2))

        def loss_at(x: Array) -> float:
            weights.set(x)
            return rms_error(module, histories) ** 2 + penalty(x)

        x, total = optimizer.step(
            x,
            loss + penalty(x),
            gradient + regularization * (x - first),
            curvature + regularization * np.eye(len(x)),
            loss_at,
        )
        weights.set(x)
        latest = math.sqrt(max(total - penalty(x), 0.0))
        return latest

    return loop.minimize(name, module, rounds=rounds, step=step, score=lambda: latest, optimizers=[optimizer])


def _normal_equations(m: Matrices, derivatives: Matrices, histories: Sequence[Steps]) -> tuple[float, Array, Array]:
    """The sums rᵀr, Jᵀr and JᵀJ over the histories, for the residual r and its Jacobian J."""
    count = derivatives.output.shape[-1]
    loss, gradient, curvature = 0.0, np.zeros(count), np.zeros((count, count))
    for steps in histories:
        unrolled = Unrolled(m, steps)
        residual, jacobian = unrolled.residual.ravel(), unrolled.jacobian(derivatives).reshape(-1, count)
        loss += float(residual @ residual)
        gradient += residual @ jacobian
        curvature += jacobian.T @ jacobian
    return loss, gradient, curvature


class FreeWeights:
    """The trainable weights of a module, as one vector. Of the square factors, only the lower triangle is trained.

    Attributes:
        squared: Whether the law depends on the square of each weight.
    """

    def __init__(self, module: NetworkModule) -> None:
        self.module = module
        unused = "coupling" if module.shaped else "shaping"
        self._arrays = {name: w.numpy() for name, w in module.named_parameters() if name != unused}
        self._free = {name: np.ones(array.shape, bool) for name, array in self._arrays.items()}
        for name in self._free.keys() & {*_FACTORS, "coupling"}:
            self._free[name] = np.tril(self._free[name])
        self.squared = np.concatenate(
            [
                (np.eye(len(free), dtype=bool) if name in _FACTORS else free & (name in _SQUARED))[free]
                for name, free in self._free.items()
            ]
        )

    def get(self) -> Array:
        return np.concatenate([array[self._free[name]] for name, array in self._arrays.items()])

    def set(self, vector: Array) -> None:
        ends = np.cumsum([free.sum() for free in self._free.values()])
        for (name, array), part in zip(self._arrays.items(), np.split(vector, ends[:-1]), strict=True):
            array[self._free[name]] = part

    @torch.inference_mode()
    def derivatives(self) -> Matrices:
        """Return the derivatives of the matrices by finite differences, which cost little beside an integration."""
        x, here, perturbed = self.get(), Matrices.of(self.module), []
        for change in _DIFFERENCE_STEP * np.eye(len(x)):
            self.set(x + change)
            perturbed.append(Matrices.of(self.module))
        self.set(x)
        pairs = zip(here, zip(*perturbed, strict=True), strict=True)
        return Matrices(*((np.stack(new, axis=-1) - old[..., None]) / _DIFFERENCE_STEP for old, new in pairs))
