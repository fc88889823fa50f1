"""Support for running under mpirun.

Only the first rank writes and prints. The cores of a node are divided among its ranks. An error on one rank stops all
of them, so that none waits forever.
"""

import functools
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from femvisco.errors import FemviscoError

if TYPE_CHECKING:
    from mpi4py import MPI

_LAUNCHER_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_WAIT_SECONDS = 5.0  # how long a failed rank waits to see whether the others fail too

_guarded = False
_alone = False


def world() -> "MPI.Intracomm":
    """The ranks that work together: all of them, or just this one inside `on_root` and `alone`."""
    from mpi4py import MPI

    return MPI.COMM_SELF if _alone else MPI.COMM_WORLD


def is_parallel() -> bool:
    """Whether several ranks work together. A serial run answers without starting MPI."""
    launched = "mpi4py.MPI" in sys.modules or any(name in os.environ for name in _LAUNCHER_VARIABLES)
    return launched and world().size > 1


def rank_count() -> int:
    """How many ranks work together."""
    return world().size if is_parallel() else 1


def is_root() -> bool:
    """Whether this rank is the one that writes and prints."""
    return not is_parallel() or world().rank == 0


@contextmanager
def alone() -> Iterator[None]:
    """Let this rank work as if it were the only one."""
    global _alone
    before, _alone = _alone, True
    try:
        yield
    finally:
        _alone = before


def on_root[T](work: Callable[[], T], *, share: bool = True) -> T:
    """Do `work` on the first rank, and give every rank its result or its error.

    With ``share=False`` the other ranks get None, for results that are large.
    """
    if not is_parallel():
        return work()
    comm = world()
    result, failure = None, None
    if comm.rank == 0:
        try:
            with alone():
                result = work()
        except (FemviscoError, OSError) as error:
            failure = error
    shared, failure = comm.bcast((result if share else None, failure))
    if failure is not None:
        raise failure
    return result if comm.rank == 0 else shared  # type: ignore[return-value]


def on_all[T](work: Callable[[], T]) -> T:
    """Do `work` on every rank, and raise the first error of any rank on all of them."""
    if not is_parallel():
        return work()
    failure = None
    try:
        result = work()
    except (FemviscoError, OSError) as error:
        failure = error
    if failures := [met for met in world().allgather(failure) if met]:
        raise failures[0]
    return result


def shared_map[S, T](
    work: Callable[[S, Callable[[float], None]], T], items: Sequence[S], report: Callable[[float], None],
    *, threaded: bool = False,
) -> list[T]:  # fmt: skip
    """Divide `items` among the ranks, apply `work` to each, and give every rank all results in order.

    `work` gets an item and a function, which it calls with the fraction of that item that is done. `report` is called
    with the fraction of this rank's items that is done. If `threaded`, each rank divides its items among its threads.
    """
    from femvisco.threads import in_threads, usable_threads

    rank, size = (world().rank, world().size) if is_parallel() else (0, 1)
    mine = items[rank::size]

    def advance(finished: int, share: float) -> None:
        report((finished + share) / len(mine))

    with alone():
        jobs = [functools.partial(work, item, functools.partial(advance, i)) for i, item in enumerate(mine)]
        results = in_threads(jobs, usable_threads() if threaded else 1)
    by_rank = world().allgather(results) if size > 1 else [results]
    return [by_rank[i % size][i // size] for i in range(len(items))]


def collective[**P, T](command: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that all ranks call together.

    An error that occurs on every rank is raised as usual. An error that occurs on only some ranks aborts the job,
    since the others would wait for them forever.
    """

    @functools.wraps(command)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        global _guarded
        if _guarded or not is_parallel():
            return command(*args, **kwargs)
        _divide_cores()
        side_channel = world().Dup()
        _guarded = True
        try:
            result = command(*args, **kwargs)
            # PETSc cannot destroy a parallel object when Python drops it. All ranks must do that together.
            if petsc := sys.modules.get("petsc4py.PETSc"):
                petsc.garbage_cleanup(world())
            return result
        except Exception as error:
            _abort_unless_shared(side_channel, error)
            raise
        finally:
            _guarded = False
            side_channel.Free()

    return guarded


def _abort_unless_shared(comm: "MPI.Intracomm", error: Exception) -> None:
    everyone, deadline = comm.Ibarrier(), time.monotonic() + _WAIT_SECONDS
    while not everyone.Test():
        if time.monotonic() > deadline:
            known = isinstance(error, FemviscoError)
            message = str(error) if known else "".join(traceback.format_exception(error))
            print(f"error on rank {comm.rank}: {message}", file=sys.stderr, flush=True)
            time.sleep(0.2)  # the launcher forwards output asynchronously
            comm.Abort(getattr(error, "exit_status", 1))
        time.sleep(0.01)


@functools.cache
def _divide_cores() -> None:
    """Give torch and BLAS this rank's share of its node, unless the user has set a thread count."""
    from mpi4py import MPI

    from threadpoolctl import threadpool_limits

    node = world().Split_type(MPI.COMM_TYPE_SHARED)
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    threads = max(1, min(len(mine), len(set().union(*node.allgather(mine))) // node.size))
    node.Free()
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))  # for libraries that are not loaded yet
    threadpool_limits(threads)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(threads)
