"""Fields that are continuous inside each region, and may jump between regions, as pressure and stress do."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from femvisco.arrays import Array


class RegionNodes:
    """The nodes of a space, with a copy of each for every region that touches it.

    Attributes:
        index_map: Of the copies. One that several ranks have belongs to the first of them.
        cells: The copies in each cell, (cells, nodes of a cell).
        node: The node of the space that each copy stands for.
        region: The region of each copy.
    """

    def __init__(self, space: Any, region_of_cell: Array) -> None:
        comm, nodes = space.mesh.comm, space.dofmap.index_map
        regions = comm.allreduce(int(region_of_cell.max(initial=0)), MPI.MAX) + 1
        pairs, cells = np.unique(
            space.dofmap.list.astype(np.int64) * regions + region_of_cell[:, None], return_inverse=True
        )
        node, region = np.divmod(pairs, regions)

        # Only the copies of nodes between ranks are compared, by a key that is the same on all ranks.
        shared = np.flatnonzero(_ranks_at_nodes(nodes)[node] > 1)
        keys = nodes.local_to_global(node[shared].astype(np.int32)) * regions + region[shared]
        offered = comm.allgather(keys)
        distinct, first = np.unique(np.concatenate(offered), return_index=True)
        holder = first[np.searchsorted(distinct, keys)]  # of each of our keys, among those offered
        owner = np.repeat(np.arange(comm.size, dtype=np.int32), list(map(len, offered)))[holder]
        foreign = owner != comm.rank
        order = np.append(np.delete(np.arange(len(pairs)), shared[foreign]), shared[foreign])
        number, owned = np.argsort(order), len(pairs) - int(foreign.sum())
        offered_numbers = np.concatenate(comm.allgather((comm.exscan(owned) or 0) + number[shared]))

        self.index_map = dolfinx.common.IndexMap(comm, owned, offered_numbers[holder[foreign]], owner[foreign], 1202)
        self.cells = number[cells].reshape(space.dofmap.list.shape)
        self.node, self.region = node[order], region[order]

    def add_up(self, values: Array) -> Array:
        """The sum at each copy, over all ranks, of `values` at the nodes of each cell: (cells, nodes, k)."""
        total = dolfinx.la.vector(self.index_map, values.shape[2])
        table = total.array.reshape(-1, values.shape[2])
        for k in range(values.shape[2]):
            table[:, k] = np.bincount(self.cells.ravel(), values[:, :, k].ravel(), len(table))
        total.scatter_reverse(dolfinx.la.InsertMode.add)
        total.scatter_forward()
        return table.copy()


def _ranks_at_nodes(index_map: Any) -> Array:
    count = dolfinx.la.vector(index_map)
    count.array[:] = 1.0
    count.scatter_reverse(dolfinx.la.InsertMode.add)
    count.scatter_forward()
    return count.array.copy()
