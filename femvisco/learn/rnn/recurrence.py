"""Integrates ξ' = G(ξ, ε) in NumPy, with an explicitly coded adjoint for the gradients.

A time step is a dozen operations on tiny arrays, so its cost is almost all overhead. NumPy has a fifth of PyTorch's
overhead, and records no graph. The gradients of the weights are computed at the end, in one product over all times.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

EULER = 0.0
ADAMS_BASHFORTH = 0.5

# SELU(x) is scale x for x > 0, and scale alpha (exp x − 1) otherwise.
_SCALE, _ALPHA = 1.0507009873554805, 1.6732632423543772


def integrate(layers: Sequence[Tensor], strain: Tensor, dt: Tensor, lead: float) -> tuple[Tensor, Tensor]:
    """Integrate from rest, and return the states and their rates, each (times, count, states). Both have gradients.

    The scheme is ξ⁺ = ξ + dt (G + lead (G − G⁻)), where G⁻ is the rate of the previous step. The first step is a
    forward Euler step.

    Args:
        layers: The weight (inputs, outputs) and the bias of each layer of G in turn. The states are the first inputs.
        strain: The strain, (times, count, components).
        dt: The time step of each history, (count, 1).
        lead: `EULER`, or `ADAMS_BASHFORTH` for second order at the same cost.
    """
    return _Recurrence.apply(strain, dt, lead, *layers)


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, strain: Tensor, dt: Tensor, lead: float, *layers: Tensor) -> tuple[Tensor, Tensor]:
        arrays = [x.detach().cpu().numpy() for x in layers]
        biases, step = arrays[1::2], dt.cpu().numpy()
        # The scale of SELU is moved into the weights of the next layer.
        weights = [np.ascontiguousarray(w * (_SCALE if i else 1)) for i, w in enumerate(arrays[::2])]
        size, keep = len(biases[-1]), any(ctx.needs_input_grad)
        times, count, _ = strain.shape
        inputs = np.concatenate([np.zeros((times, count, size), step.dtype), strain.cpu().numpy()], axis=2)
        hidden = [np.empty((times if keep else 1, count, len(b)), step.dtype) for b in biases[:-1]]
        rates = np.empty((times, count, size), step.dtype)
        tiled = [np.tile(b, (count, 1)) for b in biases]  # adding arrays of equal shape is faster than broadcasting
        inner = list(zip(weights, tiled, hidden, strict=False))
        zero, one, alpha = (np.full_like(tiled[0], x) for x in (0, 1, _ALPHA))
        ahead, behind = (1 + lead) * step, lead * step
        state, below = inputs[0, :, :size].copy(), np.empty_like(zero)
        with np.errstate(all="ignore"):
            for n in range(times):
                x = inputs[n]
                x[:, :size] = state
                for weight, bias, kept in inner:
                    x = np.dot(x, weight, kept[n * keep])
                    x += bias
                    np.exp(np.minimum(x, zero, out=below), out=below)
                    below -= one
                    below *= alpha
                    np.maximum(x, zero, out=x)
                    x += below
                rate = np.dot(x, weights[-1], rates[n])
                rate += tiled[-1]
                state += ahead * rate - behind * rates[max(n - 1, 0)]
        ctx.record = weights, inputs, hidden, ahead, behind
        return torch.from_numpy(inputs[..., :size].copy()).to(strain), torch.from_numpy(rates).to(strain)

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        weights, inputs, hidden, ahead, behind = ctx.record
        by_state, by_rate = (x.cpu().numpy().copy() for x in outer)
        # Each array first holds the derivative of a layer's activation. The loop overwrites it with the gradient of the
        # loss with respect to the input of that activation.
        deltas = [np.minimum(x, 0) + 1 + np.multiply(x <= 0, _ALPHA - 1, dtype=x.dtype) for x in hidden]
        inner = [(np.ascontiguousarray(w.T), d) for w, d in zip(weights[:0:-1], deltas[::-1], strict=True)]
        first = np.ascontiguousarray(weights[0][: by_state.shape[2]].T)
        adjoint, later = np.zeros_like(by_state[0]), np.zeros_like(by_state[0])  # the adjoints of ξ at n + 1 and n + 2
        with np.errstate(all="ignore"):
            for n in reversed(range(len(inputs))):
                x = by_rate[n]
                x += (ahead if n else ahead - behind) * adjoint - behind * later
                for weight, delta in inner:
                    x = np.multiply(np.dot(x, weight), delta[n], delta[n])
                adjoint, later = adjoint + by_state[n] + np.dot(x, first), adjoint
            gradients = []
            for i, (x, delta) in enumerate(zip([inputs, *hidden], [*deltas, by_rate], strict=True)):
                x, delta = x.reshape(-1, x.shape[2]), delta.reshape(-1, delta.shape[2])
                gradients += [x.T @ delta * (_SCALE if i else 1), np.ones(len(x), x.dtype) @ delta]
        return None, None, None, *(torch.from_numpy(x).to(outer[0]) for x in gradients)
