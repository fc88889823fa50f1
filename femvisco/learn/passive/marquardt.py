"""The Levenberg-Marquardt method, which works on the normal equations and takes one step at a time.

SciPy's solvers are not used because they need the whole Jacobian in memory, and cannot stop for a checkpoint.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from femvisco.arrays import Array

_TRIALS = 10  # the most values of the damping that one step tries
_PATIENCE = 3  # the minimization has converged after this many slow steps in a row


@dataclass
class Marquardt:
    """The state of one minimization of a sum of squares. Checkpoints store these fields by name.

    Attributes:
        tolerance: A step counts as slow if it lowers the loss by less than this fraction.
        damping: The damping factor, relative to the curvature along each unknown.
        slow: The number of slow steps in a row.
    """

    tolerance: float
    damping: float = 1e-2
    slow: int = 0

    @property
    def converged(self) -> bool:
        return self.slow >= _PATIENCE

    def step(
        self, x: Array, loss: float, gradient: Array, curvature: Array, loss_at: Callable[[Array], float]
    ) -> tuple[Array, float]:
        """Return a point with a lower loss, and its loss. If none is found, return the same point.

        For residuals r with the Jacobian J, `loss` is rᵀr, `gradient` is Jᵀr and `curvature` is JᵀJ.
        """
        diagonal = np.diag(curvature)
        # The term with the loss prevents a huge step in an unknown that has almost no effect.
        scale = np.sqrt(diagonal + 1e-2 * loss + np.finfo(float).tiny)
        # One eigendecomposition gives the step for any damping.
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        rotated = vectors.T @ (gradient / scale)
        for _ in range(_TRIALS):
            move = rotated / (np.maximum(values, 0) + self.damping)
            trial = x - vectors @ move / scale
            new = loss_at(trial)
            if new < loss:
                gain = (loss - new) / (move @ (rotated + self.damping * move))  # actual over predicted decrease
                self.damping = max(1e-14, self.damping * float(max(0.1, 1 - (2 * min(gain, 1) - 1) ** 3)))
                self.slow = self.slow + 1 if loss - new < self.tolerance * loss else 0
                return trial, new
            self.damping *= 6
        self.slow = _PATIENCE
        return x, loss

    def state_dict(self) -> dict[str, Any]:
        return asdict(self)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
