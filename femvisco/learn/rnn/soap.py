"""The SOAP optimizer, which is Adam in the eigenbasis of each layer's gradient covariances.

The method is from "SOAP: Improving and Stabilizing Shampoo using Adam" (Vyas et al. 2024).
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.98  # the decay factor of the second moments
_REFRESH = 10  # the number of steps between updates of the eigenbases


class Soap(torch.optim.Optimizer):
    """An optimizer for matrices. Here, a step costs little more than an Adam step and lowers the loss far more."""

    def __init__(self, matrices: Iterable[Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                if matrix.grad is not None:
                    matrix.sub_(_direction(matrix.grad, self.state[matrix]), alpha=group["lr"])


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side, size in zip(("left", "right"), gradient.shape, strict=True):
            state[side] = torch.eye(size).to(gradient)
            state[f"{side}_covariance"] = gradient.new_zeros(size, size)
    state["left_covariance"].addmm_(gradient, gradient.T, beta=_MEMORY)
    state["right_covariance"].addmm_(gradient.T, gradient, beta=_MEMORY)
    if state["count"] % _REFRESH == 0:
        left, right = _eigenbasis(state["left_covariance"]), _eigenbasis(state["right_covariance"])
        # Transform the second moments to the new axes, as if they were the variances of independent entries.
        state["square"] = (left.T @ state["left"]) ** 2 @ state["square"] @ (state["right"].T @ right) ** 2
        state["left"], state["right"] = left, right
    state["count"] += 1

    left, right, count = state["left"], state["right"], state["count"]
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM) / (1 - _MOMENTUM**count)
    square = state["square"].lerp_((left.T @ gradient @ right) ** 2, 1 - _MEMORY) / (1 - _MEMORY**count)
    return left @ (left.T @ mean @ right / (square.sqrt() + 1e-8)) @ right.T


def _eigenbasis(covariance: Tensor) -> Tensor:
    precise = covariance.to("cpu", torch.float64)
    # The shift does not change the eigenvectors. It keeps LAPACK away from a cluster of eigenvalues near underflow.
    shift = 1e-12 * precise.trace() + 1e-30
    return torch.linalg.eigh(precise + shift * torch.eye(len(precise)))[1].to(covariance)
