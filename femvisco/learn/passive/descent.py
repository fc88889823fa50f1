"""Gauss-Newton training of one network."""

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

# Errors along a history are far from independent: one counts as this many observations. A weight that moves
# by 1 from its first value has to explain one observation's worth of the loss, so scarce data stay tame.
_OBSERVATIONS = 10
_NUDGE = 1e-7
_FACTORS, _SQUARED = ("spring", "dashpot"), ("ridge_gains", "shaping")


def error(module: NetworkModule, histories: Sequence[Steps]) -> float:
    """The root of the mean squared relative error; NaN if the network cannot be integrated."""
    matrices = Matrices.of(module)
    with np.errstate(all="ignore"):
        return math.sqrt(sum(np.sum(Unrolled(matrices, steps).residual ** 2) for steps in histories))


def descend(module: NetworkModule, histories: Sequence[Steps], loop: Loop, name: str, rounds: int) -> float:
    """Train `module` from its present weights, and return its error on `histories`."""
    weights, optimizer = FreeWeights(module), Marquardt(tolerance=5e-3)
    first, latest = weights.get(), error(module, histories)

    def step(number: int, random: np.random.Generator) -> float | None:
        nonlocal latest
        if optimizer.converged:
            return None
        x = weights.get()
        loss, gradient, curvature = _normal_equations(Matrices.of(module), weights.derivatives(), histories)
        if not np.isfinite(curvature).all():
            return None
        # A weight that enters by its square has no Gauss-Newton curvature near zero, and would hold up all
        # the others. Its true curvature is its gradient over its value.
        squared = np.flatnonzero(weights.squared & (gradient * x > 0))
        curvature[squared, squared] += gradient[squared] / x[squared]
        pull = loss / (_OBSERVATIONS * len(histories))

        def penalty(x: Array) -> float:
            return pull * float(np.sum((x - first) ** 2))

        def loss_at(x: Array) -> float:
            weights.set(x)
            return error(module, histories) ** 2 + penalty(x)

        x, total = optimizer.step(
            x, loss + penalty(x), gradient + pull * (x - first), curvature + pull * np.eye(len(x)), loss_at
        )
        weights.set(x)
        latest = math.sqrt(max(total - penalty(x), 0.0))
        return latest

    return loop.minimize(name, module, rounds=rounds, step=step, score=lambda: latest, optimizers=[optimizer])


def _normal_equations(m: Matrices, derivatives: Matrices, histories: Sequence[Steps]) -> tuple[float, Array, Array]:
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
    """The weights of a module that training moves, as one vector. Square factors stay triangular."""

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
        """The derivatives of the module's matrices, by differences, which cost little beside the histories."""
        x, here, nudged = self.get(), Matrices.of(self.module), []
        for nudge in _NUDGE * np.eye(len(x)):
            self.set(x + nudge)
            nudged.append(Matrices.of(self.module))
        self.set(x)
        pairs = zip(here, zip(*nudged, strict=True), strict=True)
        return Matrices(*((np.stack(new, axis=-1) - old[..., None]) / _NUDGE for old, new in pairs))
