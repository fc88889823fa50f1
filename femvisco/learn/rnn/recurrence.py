"""The recurrence ξ' = G(ξ, ε) and its adjoint, written out by hand.

A step in time is a dozen operations on tiny arrays, so its cost is all overhead. NumPy's is a fifth of
PyTorch's, no graph is recorded, and the weights' gradients wait for one product over all times at the end.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

EULER = 0.0
ADAMS_BASHFORTH = 0.5

_SCALE, _DEPTH = 1.0507009873554805, 1.6732632423543772  # SELU(x) = scale (x or depth (exp x − 1))


def integrate(layers: Sequence[Tensor], strain: Tensor, dt: Tensor, lead: float) -> tuple[Tensor, Tensor]:
    """The states and their rates from rest, each (times, count, states), with their gradients.

    The scheme is ξ⁺ = ξ + dt (G + lead (G − G⁻)), after a first Euler step.

    Args:
        layers: The weight (inputs, outputs) and the bias of each layer of G in turn. States come first.
        strain: (times, count, components).
        dt: The step of each trajectory, (count, 1).
        lead: `EULER`, or `ADAMS_BASHFORTH` for second order at the same cost.
    """
    return _Recurrence.apply(strain, dt, lead, *layers)


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, strain: Tensor, dt: Tensor, lead: float, *layers: Tensor) -> tuple[Tensor, Tensor]:
        arrays = [x.detach().cpu().numpy() for x in layers]
        biases, step = arrays[1::2], dt.cpu().numpy()
        # SELU's outer factor goes into the next layer's weights.
        weights = [np.ascontiguousarray(w * (_SCALE if i else 1)) for i, w in enumerate(arrays[::2])]
        size, keep = len(biases[-1]), any(ctx.needs_input_grad)
        times, count, _ = strain.shape
        inputs = np.concatenate([np.zeros((times, count, size), step.dtype), strain.cpu().numpy()], axis=2)
        hidden = [np.empty((times if keep else 1, count, len(b)), step.dtype) for b in biases[:-1]]
        rates = np.empty((times, count, size), step.dtype)
        tiled = [np.tile(b, (count, 1)) for b in biases]  # adding equal shapes is the quickest
        inner = list(zip(weights, tiled, hidden, strict=False))
        zero, one, depth = (np.full_like(tiled[0], x) for x in (0, 1, _DEPTH))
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
                    below *= depth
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
        # Each array starts as the derivatives of a layer's units, and ends as the gradient by their inputs.
        deltas = [np.minimum(x, 0) + 1 + np.multiply(x <= 0, _DEPTH - 1, dtype=x.dtype) for x in hidden]
        inner = [(np.ascontiguousarray(w.T), d) for w, d in zip(weights[:0:-1], deltas[::-1], strict=True)]
        first = np.ascontiguousarray(weights[0][: by_state.shape[2]].T)
        adjoint, later = np.zeros_like(by_state[0]), np.zeros_like(by_state[0])  # of ξ at n + 1 and n + 2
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
