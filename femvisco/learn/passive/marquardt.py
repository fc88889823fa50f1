"""The Levenberg-Marquardt method, one step at a time and on normal equations.

SciPy's solvers want the whole Jacobian in memory, and cannot stop for a checkpoint.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from femvisco.arrays import Array

_TRIALS = 10
_PATIENCE = 3


@dataclass
class Marquardt:
    """The state of one minimization of a sum of squares.

    Attributes:
        tolerance: A step that lowers the loss by less than this share is slow.
        damping: Relative to the curvature along each unknown.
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
        """A point with a lower loss, and that loss; the same point if there is none.

        For residuals r with Jacobian J, `loss` is rᵀr, `gradient` is Jᵀr and `curvature` is JᵀJ.
        """
        diagonal = np.diag(curvature)
        # The floor keeps an unknown that hardly matters from taking a wild step.
        scale = np.sqrt(diagonal + 1e-2 * loss + np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        derivatives = vectors.T @ (gradient / scale)
        for _ in range(_TRIALS):
            move = derivatives / (np.maximum(values, 0) + self.damping)
            trial = x - vectors @ move / scale
            new = loss_at(trial)
            if new < loss:
                gain = (loss - new) / (move @ (derivatives + self.damping * move))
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
