"""The Newton steps of a small meshed cell, assembled and factorized in blocks of 4 × 4.

A block holds the three displacements of a node and at most one pressure. Such a matrix is quasi-definite, so any order
of elimination works without pivoting (Vanderbei, SIAM J. Optim. 5 (1995) 100-113), and the pattern of the factors is
found once. MUMPS takes three times as long for a cell of a thousand nodes, and two threads cannot call it at once.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from femvisco import native
from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.micro.solve.periodic import PeriodicCell
from femvisco.native import address


class BlockSolver:
    """Does the work of `TangentSolver`. The change of volume is eliminated as in `femvisco.fem.mixed.pressure`.

    Args:
        cell: A cell on one rank.
        gradient: The sparse map from its unknowns to the strains at its points.
        pressures: For a mixed cell, the sparse map from the values of the pressure field to its points.
    """

    def __init__(self, cell: PeriodicCell, gradient: Any, pressures: Any) -> None:
        self._cell, count, nodal = cell, len(cell.weights), cell.nodal_size
        self._room = threading.local()
        strains = scipy.sparse.coo_array(gradient[:, :nodal])
        pressures = scipy.sparse.coo_array((count, 0) if pressures is None else pressures)
        touched = _pattern(strains.row // 6, strains.col // 3, (count, nodal // 3))
        hosts = _hosts(touched, _pattern(pressures.row, pressures.col, pressures.shape))
        blocks = max(nodal // 3, hosts.max(initial=-1) + 1)
        # Each point has seven rows: its six strains and its pressure.
        rows = np.append(7 * (strains.row // 6) + strains.row % 6, 7 * pressures.row + 6)
        used = np.append(strains.col // 3, hosts[pressures.col])
        order, self._starts, self._rows = _factor_pattern(_pattern(rows // 7, used, (count, blocks)))
        self._nodal = 4 * order[np.arange(nodal) // 3] + np.arange(nodal) % 3
        taken = np.append(self._nodal, 4 * order[hosts] + 3)
        columns = taken[np.append(strains.col, nodal + pressures.col)]
        entries = np.append(strains.data, pressures.data), (rows, columns)
        self._operator = scipy.sparse.csr_array(entries, shape=(7 * count, 4 * blocks))
        self._spare = np.setdiff1d(np.arange(4 * blocks), taken)

        by_point = self._operator.tobsr((7, 4))
        by_point.sort_indices()
        self._shapes, self._shape_starts = np.ascontiguousarray(by_point.data), by_point.indptr.astype(np.int64)
        # Each block of a point is paired with itself and with the point's later blocks.
        partners = np.repeat(by_point.indptr[1:], np.diff(by_point.indptr)) - np.arange(len(by_point.indices))
        first = np.repeat(np.arange(len(partners)), partners)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        own_columns = np.repeat(np.arange(blocks), np.diff(self._starts))
        keys, by_rows = blocks * own_columns + self._rows, np.argsort(self._rows, kind="stable")
        self._by_rows = np.column_stack([by_rows, own_columns[by_rows]])
        indices = by_point.indices.astype(np.int64)
        self._places = np.searchsorted(keys, blocks * indices[first] + indices[second])

    def __call__(self, tangents: Array) -> Callable[[Array], Array]:
        """Factorize the stiffness for `tangents`, (points, 6, 6). Return a function that solves for columns of forces.

        That function is valid until the same thread calls this again.
        """
        cell, coefficients = self._cell, np.zeros((len(tangents), 7, 7))
        coefficients[:, :6, :6] = tangents
        if cell.mixed:
            column, row = tangents @ cell.swelling, cell.swelling @ tangents
            compliance = 1 / (column @ cell.swelling)[:, None]
            coefficients[:, :6, 6:], coefficients[:, 6, :6] = (column * compliance)[:, :, None], row * compliance
            coefficients[:, :6, :6] -= coefficients[:, :6, 6:] * row[:, None]
            coefficients[:, 6, 6:] = -compliance
        weighted, skew = coefficients * cell.weights[:, None, None], tangents - tangents.swapaxes(1, 2)
        lower = upper = self._assembled("lower", weighted)
        if (np.einsum("pij,pij->p", skew, skew) > 1e-24 * np.einsum("pii->p", tangents) ** 2).any():
            upper = self._assembled("upper", np.ascontiguousarray(weighted.swapaxes(1, 2)))
        blocks, arrays = len(self._starts) - 1, (self._starts, self._rows, lower, upper)
        room = np.empty(blocks, np.int64)
        if _library().factorize(blocks, *map(address, (*arrays, self._by_rows, room))):
            raise ConvergenceError("the stiffness of the cell is singular")

        def solve(forces: Array) -> Array:
            values = np.zeros((forces.shape[1], 4 * blocks))
            values[:, self._nodal] = forces[: cell.nodal_size].T
            if cell.mixed:
                loads = coefficients[:, :, 6:] * forces[cell.nodal_size :, None]
                values -= (self._operator.T @ loads.reshape(-1, len(values))).T
            for vector in values:
                _library().substitute(blocks, *map(address, (*arrays, vector)))
            if not cell.mixed:
                return values[:, self._nodal].T
            local = (self._operator @ values.T).reshape(len(tangents), 7, -1)
            swelling = compliance * forces[cell.nodal_size :] / cell.weights[:, None]
            return np.vstack([values[:, self._nodal].T, swelling - (coefficients[:, 6:] @ local)[:, 0]])

        return solve

    def _assembled(self, name: str, coefficients: Array) -> Array:
        """The blocks on and below the diagonal, by columns, with zeros where the factor will have entries."""
        if (matrix := vars(self._room).get(name)) is None:  # new memory would cost as much as the assembly
            matrix = vars(self._room)[name] = native.aligned_zeros((len(self._rows), 4, 4))
        matrix[:] = 0.0
        arrays = self._shape_starts, self._shapes, coefficients, self._places, matrix
        _library().assemble(len(coefficients), *map(address, arrays))
        matrix[self._starts[self._spare // 4], self._spare % 4, self._spare % 4] = 1.0
        if self._cell.may_spin:
            matrix[self._starts[:-1]] *= 1 + 1e-11 * np.eye(4)
        return matrix


def _pattern(rows: Array, columns: Array, shape: tuple[int, ...]) -> Any:
    """A sparse matrix with ones at these places."""
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape).sign()


def _hosts(nodes: Any, pressures: Any) -> Array:
    """Choose the block of each pressure: a node that acts on all its points, or else a new block.

    Both arguments say which points each node or pressure acts on.
    """
    if not pressures.shape[1]:
        return np.zeros(0, int)
    shared = (pressures.T @ nodes).tocoo()
    covers = shared.data == pressures.sum(axis=0)[shared.row]
    choices = _pattern(shared.row[covers], shared.col[covers], shared.shape)
    hosts = scipy.sparse.csgraph.maximum_bipartite_matching(choices, perm_type="column").astype(int)
    hosts[hosts < 0] = nodes.shape[1] + np.arange(np.count_nonzero(hosts < 0))
    return hosts


def _factor_pattern(touched: Any) -> tuple[Array, Array, Array]:
    """Order the blocks by minimum degree. Returns the place of each, and the columns' starts and rows in the factor.

    SuperLU factorizes the Laplacian of the same graph. Its entries cannot cancel, so its factor has the whole pattern.
    """
    links = (touched.T @ touched).sign()
    laplacian = scipy.sparse.csc_array(scipy.sparse.diags_array(links.sum(axis=0) + 1e-6) - links)
    factors = scipy.sparse.linalg.splu(laplacian, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    lower = scipy.sparse.csc_array(factors.L)
    lower.eliminate_zeros()
    lower.sort_indices()
    return factors.perm_c.astype(int), lower.indptr.astype(np.int64), lower.indices.astype(np.int32)


@functools.cache
def _library() -> Any:
    return native.library_beside(__file__, assemble="lppppp", factorize="lpppppp", substitute="lppppp")
