"""Orientation tensors of fibres, and the distribution of directions that is assumed for a given tensor."""

from collections.abc import Sequence

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import InputError

type Tensor = tuple[tuple[float, ...], ...]

_TRACE_SLACK = 0.0101  # so that 0.33 may stand for a third
_ROUNDING = 1e-3  # the error of entries that are given with three digits
_EXAMPLE = "Give the mean of p pᵀ over the fibres' unit directions p, or its diagonal, such as [0.7, 0.2, 0.1]."


def orientation_tensor(given: Sequence[float] | Sequence[Sequence[float]] | Array | None) -> Tensor:
    """Check a second-order orientation tensor or its diagonal, and return the full tensor. None means isotropic."""
    try:
        tensor = np.full(3, 1 / 3) if given is None else np.array(given, float)
    except (TypeError, ValueError):
        tensor = np.empty(0)
    if tensor.shape not in ((3,), (3, 3)) or not np.isfinite(tensor).all():
        raise InputError(f"orientation must be three numbers, or three rows of three. {_EXAMPLE}")
    tensor = np.diag(tensor) if tensor.ndim == 1 else tensor
    if np.abs(tensor - tensor.T).max() > _ROUNDING:
        raise InputError(f"orientation is not symmetric. {_EXAMPLE}")
    if abs(tensor.trace() - 1) > _TRACE_SLACK:
        raise InputError(f"orientation: its diagonal sums to {tensor.trace():.4g}. Make it sum to 1.")
    tensor = (tensor + tensor.T) / (2 * tensor.trace())
    if (lowest := np.linalg.eigvalsh(tensor)[0]) < -_ROUNDING:
        raise InputError(f"orientation has the negative principal value {lowest:.3g}. {_EXAMPLE}")
    return tuple(map(tuple, tensor.tolist()))


class AngularGaussian:
    """The angular central Gaussian distribution that has a given second-order orientation tensor.

    It is the distribution of the directions of normally distributed vectors. Its fourth moments are the "exact closure"
    of Montgomery-Smith, He, Jack and Smith, J. Fluid Mech. 680 (2011) 321-335.

    Attributes:
        span: The projector on the line, plane or space in which the directions lie, (3, 3).
        fourth_moments: The mean of p ⊗ p ⊗ p ⊗ p, (9, 9).
    """

    def __init__(self, tensor: Tensor) -> None:
        values, axes = np.linalg.eigh(tensor)
        values, axes = values[values > _ROUNDING], axes[:, values > _ROUNDING]
        variances = values = values / values.sum()
        for _ in range(60):  # each pass at least halves the error
            variances = variances * values / _mean_squares(variances).sum(axis=1)
        pairs = _mean_squares(variances) / (1 + 2 * np.eye(len(values)))
        paired = np.einsum("mn,im,jm,kn,ln->ijkl", pairs, axes, axes, axes, axes)
        moments = paired + paired.transpose(0, 2, 1, 3) + paired.transpose(0, 3, 2, 1)
        # The last digits can differ between machines, and packing amplifies such differences. So they are rounded off.
        self.fourth_moments = moments.reshape(9, 9).round(10)
        self.span = (axes @ axes.T).round(10)
        self._root = (axes * np.sqrt(variances) @ axes.T).round(10)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Random unit directions, (count, 3)."""
        vectors = np.einsum("ni,ij->nj", generator.standard_normal((count, 3)), self._root)
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _mean_squares(variances: Array) -> Array:
    """The means of pᵢ² pⱼ² in principal axes, for the directions p of Gaussian vectors with the variances bᵢ.

    With cᵢ = bᵢ / (1 + 2 bᵢ t) they are (1 + 2 δᵢⱼ) ∫ t cᵢ cⱼ ∏ₖ (1 + 2 bₖ t)^(-1/2) dt over all positive t. The
    trapezoidal rule in ln t gives this integral to machine precision.
    """
    step = 0.5
    t = np.exp(np.arange(-20, 90, step))
    stretches = 1 + 2 * np.outer(t, variances)
    c, weights = variances / stretches, step * t**2 / np.sqrt(stretches.prod(axis=1))
    return (1 + 2 * np.eye(len(variances))) * np.einsum("t,ti,tj->ij", weights, c, c)
