"""Independent jobs on whole vectors, distributed over the MPI ranks and their threads."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.mesh.meshdata import slab
from femvisco.threads import in_threads


class Workers:
    """Runs jobs that each need a whole vector.

    Between jobs, each rank holds a part of every vector. For a job, one rank gathers the whole vector.

    Attributes:
        share: This rank's entries of a vector.
        threads: How many jobs a rank does at a time.
        spare: The threads that each job may use itself.
    """

    def __init__(self, comm: MPI.Intracomm, size: int, threads: int, spare: int) -> None:
        self.comm, self.size, self.threads, self.spare = comm, size, threads, spare
        shares = [slab(size, rank, comm.size) for rank in range(comm.size)]
        self.share, self._counts = shares[comm.rank], [share.stop - share.start for share in shares]

    def __call__[T](self, job: Callable[[int, Array], tuple[Array, T]], vectors: Array) -> Iterator[tuple[Array, T]]:
        """Run `job` on each of the `vectors`, whose entries are along their last axis.

        The job gets the number of a vector and the whole vector. It returns a new vector and one other result.

        Yields:
            For each vector, this rank's part of the new vector, and the other result.
        """
        ranks, rank = self.comm.size, self.comm.rank
        for first in range(0, len(vectors), ranks * self.threads):
            numbers = range(first, min(first + ranks * self.threads, len(vectors)))
            whole = [self._collected(vectors[number], number % ranks) for number in numbers]
            results = in_threads(
                [functools.partial(job, n, whole[n - first]) for n in numbers[rank::ranks]], self.threads
            )
            del whole
            for number in numbers:
                yield self._dealt(results.pop(0) if number % ranks == rank else None, number % ranks)

    def _collected(self, share: Array, owner: int) -> Array:
        if self.comm.size == 1:
            return share
        whole = np.empty((*share.shape[:-1], self.size * (self.comm.rank == owner)), share.dtype)
        for index in np.ndindex(share.shape[:-1]):
            self.comm.Gatherv(share[index], (whole[index], self._counts) if self.comm.rank == owner else None, owner)
        return whole

    def _dealt(self, result: Any, owner: int) -> tuple[Array, Any]:
        if self.comm.size == 1:
            return result
        shape, dtype, rest = self.comm.bcast(result and (result[0].shape[:-1], result[0].dtype, result[1]), owner)
        share = np.empty((*shape, self._counts[self.comm.rank]), dtype)
        for index in np.ndindex(shape):
            self.comm.Scatterv(result and (result[0][index], self._counts), share[index], owner)
        return share, rest
