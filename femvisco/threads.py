"""Independent jobs on the cores of one process. They gain from that only while they run compiled code."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import ThreadpoolController

_worker = threading.local()


def usable_threads() -> int:
    """The number of threads that BLAS may use. It follows OMP_NUM_THREADS, or under MPI this rank's share of cores.

    Within a job of `in_threads`, it is 1.
    """
    if getattr(_worker, "busy", False):
        return 1
    return max((library.num_threads for library in _blas().lib_controllers), default=1)


def in_threads[T](jobs: Sequence[Callable[[], T]], threads: int) -> list[T]:
    """The results of `jobs`, of which up to `threads` run at a time."""
    return list(each_in_threads(jobs, threads))


def each_in_threads[T](jobs: Sequence[Callable[[], T]], threads: int) -> Iterator[T]:
    """Yield the results of `in_threads` in order, each as soon as it is known."""
    if min(len(jobs), threads) < 2 or getattr(_worker, "busy", False):
        yield from (job() for job in jobs)
        return
    errors = np.geterr()

    def run(job: Callable[[], T]) -> T:
        _worker.busy = True
        with np.errstate(**errors):
            return job()

    with _blas().limit(limits=1):  # the cores are taken
        yield from _pool(threads, os.getpid()).map(run, jobs)


def shares(count: int, threads: int, least: int = 1) -> list[slice]:
    """Divide `count` items evenly among the threads. Each share has at `least` that many, unless there is only one."""
    ends = np.linspace(0, count, 1 + max(1, min(threads, count // least))).astype(int).tolist()
    return list(map(slice, ends, ends[1:]))


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads are kept, since some jobs take only a millisecond. A forked `process` needs its own."""
    return ThreadPoolExecutor(threads, "femvisco")


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which has to be loaded to be found)

    return ThreadpoolController().select(user_api="blas")
