"""Compiling forms into a cache that a killed process cannot spoil."""

import fcntl
import os
import shutil
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from femvisco.arrays import Array
from femvisco.errors import ComputationError
from femvisco.places import cache_folder


def compile_form(form: Any) -> Any:
    """A UFL form, ready to assemble."""
    with _explained(), _cache(form.ufl_domain().ufl_cargo().comm) as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: Array, comm: MPI.Intracomm) -> Any:
    """A UFL expression, ready to evaluate at reference `points`."""
    with _explained(), _cache(comm) as options:
        return fem.Expression(expression, points, comm, jit_options=options)


@contextmanager
def _explained() -> Iterator[None]:
    """If compiling fails for lack of a tool, say that in place of the compiler's output."""
    try:
        yield
    except Exception:
        compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
        if not shutil.which(compiler):
            missing = f"the C compiler {compiler}, which is missing. On Debian or Ubuntu: apt install gcc"
        elif not (Path(sysconfig.get_path("include")) / "Python.h").exists():
            missing = "Python.h, which is missing. On Debian or Ubuntu: apt install python3-dev"
        else:
            raise
        raise ComputationError(f"DOLFINx compiles its forms, and needs {missing}") from None


@contextmanager
def _cache(comm: MPI.Intracomm) -> Iterator[dict[str, Any]]:
    """If nobody is using the cache, clear what killed compilers left, for which FFCx would wait in vain."""
    folder = cache_folder() / "forms"
    options = {"cache_dir": folder, "timeout": 300}
    if comm.rank:
        yield options
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise ComputationError(
            f"compiled forms cannot be kept in {folder}: {error.strerror}. Set XDG_CACHE_HOME to a writable folder."
        ) from None
    with lock:
        with suppress(OSError):  # another process is compiling, or the file system has no locks
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            names = {path.name for path in folder.iterdir()}
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (folder / name).unlink()
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_SH)
        yield options
