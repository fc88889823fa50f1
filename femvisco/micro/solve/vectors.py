"""Linear algebra on a few long vectors, which are the rows of an array.

All functions work on one piece of the vectors at a time. So they need no large work arrays, and sums of
single-precision numbers stay accurate.
"""

from collections.abc import Iterator

import numpy as np

from femvisco.arrays import Array
from femvisco.kernels import kernel

_PIECE = 2**14  # entries


def pieces(length: int, piece: int = _PIECE) -> Iterator[slice]:
    """Slices that divide `length` entries into pieces."""
    return (slice(start, start + piece) for start in range(0, length, piece))


def inner(left: Array, right: Array) -> Array:
    """The product left rightᵀ in double precision, without complex conjugates. Either may be a single vector."""
    if (left.dtype, left.ndim, right.dtype, right.ndim) == (np.float32, 2, np.float64, 1):
        return _inner_in_double(left, right)
    total = np.zeros(left.shape[:-1] + right.shape[:-1], np.result_type(left, right, float))
    for piece in pieces(left.shape[-1], _PIECE if left.ndim + right.ndim > 2 else 4 * _PIECE):
        total += left[..., piece] @ right[..., piece].T
    return total


def recombine(matrix: Array, rows: Array) -> Array:
    """The product matrix @ rows. It is stored in the first rows of `rows`, which are overwritten."""
    matrix = matrix.astype(rows.dtype)
    for piece in pieces(rows.shape[1]):
        rows[: len(matrix), piece] = matrix @ rows[:, piece]
    return rows[: len(matrix)]


def add_to(target: Array, factors: Array | complex, rows: Array) -> None:
    """Add factors @ rows to `target`. For a single number and a single vector, add their product."""
    factors = np.asarray(factors, target.dtype)
    for piece in pieces(rows.shape[-1], _PIECE if factors.ndim else 4 * _PIECE):
        target[..., piece] += factors @ rows[:, piece] if factors.ndim else factors * rows[piece]


@kernel
def _inner_in_double(rows: Array, vector: Array) -> Array:
    """The product rows @ vector. NumPy would first copy the rows to double precision."""
    total = np.zeros(len(rows))
    for start in range(0, len(vector), _PIECE):
        piece = vector[start : start + _PIECE]
        for number in range(len(rows)):
            row, partial = rows[number, start : start + _PIECE], 0.0
            for k in range(len(piece)):
                partial += row[k] * piece[k]
            total[number] += partial
    return total
