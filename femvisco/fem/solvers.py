"""PETSc's linear solvers: which one suits a problem, and how it is set up."""

import itertools
from collections.abc import Container, Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from femvisco.arrays import Array
from femvisco.console import warn
from femvisco.errors import ConvergenceError, InputError

type Options = Mapping[str, str | float | bool]

_LARGEST_DIRECT = {2: 3_000_000, 3: 60_000}  # unknowns by dimension; a factor's cost grows faster in 3D
_LARGEST_UNBLOCKED = 1_000_000  # unknowns of PETSc's own factor in 2D
_SMALL = 10_000  # up to here, each rank solving alone beats communicating
_ANY_UNITS = {"pc_factor_zeropivot": 1e-300}  # PETSc's own threshold is absolute
_CHOICES = ("ksp_type", "pc_type", "pc_factor_mat_solver_type", "pc_factor_mat_ordering_type")
_prefixes = itertools.count()


def choose_options(dimension: int, unknowns: int, ranks: int, *, symmetric: bool, solves: int) -> Options:
    """A direct factor where it fits, and multigrid beyond; `solves` is how often a matrix will be used.

    PETSc's own Cholesky factor is slower to compute than that of MUMPS but twice as quick to apply or
    more, so it is chosen where one matrix serves many steps.
    """
    factor = "cholesky" if symmetric else "lu"
    krylov = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 2000}
    ordering = "rcm" if dimension == 1 else "nd"
    repaid = dimension == 2 and solves > (10 if unknowns < 150_000 else 0.1 * unknowns**0.5)
    unblocked = dimension == 1 or unknowns <= 2000 or (repaid and unknowns <= _LARGEST_UNBLOCKED)
    if unblocked and ranks == 1 and symmetric and unknowns > 2000 and dimension == 2:
        return {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.NodalCholesky"}
    if unblocked and ranks == 1:
        return {"ksp_type": "preonly", "pc_type": factor, "pc_factor_mat_ordering_type": ordering}
    if unblocked and unknowns <= _SMALL:
        local = {"redundant_pc_type": factor, "redundant_pc_factor_mat_ordering_type": ordering}
        return {"ksp_type": "preonly", "pc_type": "redundant", **local}
    if dimension == 1:
        # Ranks meet in single nodes. Each factorizes its own stretch, and a tiny Schur complement joins them.
        return {
            "ksp_type": "preonly",
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_precondition": "full",
            "fieldsplit_inner_ksp_type": "preonly",
            "fieldsplit_inner_pc_type": "bjacobi",
            "fieldsplit_inner_sub_pc_type": factor,
            "fieldsplit_inner_sub_pc_factor_mat_ordering_type": ordering,
            "fieldsplit_shared_ksp_type": "preonly",
            "fieldsplit_shared_pc_type": "svd",
        }
    if unknowns <= _LARGEST_DIRECT[dimension]:
        return {"ksp_type": "preonly", "pc_type": factor, "pc_factor_mat_solver_type": "mumps"}
    # The first guess is the last step's solution, or for a kept matrix the best mix of the last several.
    guess = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,12"} if symmetric and solves > 1 else {}
    return {**krylov, "ksp_rtol": 1e-9, "pc_type": "gamg", **guess}


def saddle_point_options(dimension: int, unknowns: int, *, symmetric: bool) -> Options:
    """For displacement and pressure: a factor with pivoting where it fits, and beyond it a solver for each block."""
    if unknowns <= _LARGEST_DIRECT[dimension]:
        factor = {"pc_type": "cholesky" if symmetric else "lu", "pc_factor_mat_solver_type": "mumps"}
        return {"ksp_type": "preonly", **factor, "mat_mumps_icntl_14": 100}  # room for the pivots that are delayed
    return {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 150,
        "ksp_max_it": 2000,
        "ksp_rtol": 1e-9,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "multiplicative",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "gamg",
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "bjacobi",
    }


def structure_options(
    typed: Options, dimension: int, unknowns: int, ranks: int, *, symmetric: bool, solves: int, mixed: bool
) -> tuple[Options, Options]:
    """The automatic choice, adjusted or replaced by the options that a user has `typed`; and those that were used."""
    direct = typed.get("ksp_type") == "preonly" or typed.get("pc_type") in ("lu", "cholesky")
    if mixed and typed.get("pc_type") != "fieldsplit":
        options = saddle_point_options(dimension, 0 if direct else unknowns, symmetric=symmetric)
        if typed.keys() & {"ksp_type", "pc_type"} and not direct:
            warn(
                "solver: ksp_type and pc_type are not used, since this material needs the pressure as an unknown. "
                'Remove them, or give pc_type = "fieldsplit" with options for its blocks 0 and 1.'
            )
        typed = {name: value for name, value in typed.items() if name not in _CHOICES}
        return {**options, **typed}, typed
    options = choose_options(dimension, unknowns, ranks, symmetric=symmetric, solves=solves)
    if typed.get("ksp_type") == "preonly" and "pc_type" not in typed:  # a direct solver, but which?
        options = (
            options if options["ksp_type"] == "preonly" else {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        )
    elif typed.keys() & {"ksp_type", "pc_type"}:
        options = {"ksp_rtol": 1e-10}
    return {**options, **typed}, typed


class NodalCholesky:
    """PETSc's Cholesky factor on blocks of one node's unknowns, which is several times quicker to compute.

    That factor takes no ordering, so this preconditioner hands it the matrix in nested dissection order.
    """

    _order: Any = None

    def setUp(self, preconditioner: Any) -> None:
        """The pattern of the matrix stays, so its ordering and symbolic factor are found only once."""
        matrix = preconditioner.getOperators()[1]
        if first := self._order is None:
            nodes = matrix.getOrdering("nd")[0].getIndices() // matrix.block_size
            nodes = nodes[np.sort(np.unique(nodes, return_index=True)[1])]
            self._order = PETSc.IS().createBlock(matrix.block_size, nodes, comm=matrix.comm)
            options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "natural"}
            self._solver = create_solver(matrix.comm, options)
            self._load, self._solution = matrix.createVecs()
            self._scatter = PETSc.Scatter().create(self._load, self._order, self._solution, None)
        ordered = matrix.permute(self._order, self._order)
        ordered.setBlockSize(matrix.block_size)
        ordered.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        ordered.convert("sbaij")
        if first:
            self._solver.setOperators(ordered)
        else:
            ordered.copy(self._solver.getOperators()[0], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def apply(self, preconditioner: Any, load: Any, solution: Any) -> None:
        self._scatter.scatter(load, self._load)
        solve(self._solver, self._load, self._solution)
        self._scatter.scatter(self._solution, solution, mode=PETSc.ScatterMode.REVERSE)


def create_solver(comm: MPI.Intracomm, options: Options, typed: Container[str] = ()) -> Any:
    """A KSP with its own prefix. At exit PETSc lists those of the user's `typed` options that it never used."""
    solver, prefix = PETSc.KSP().create(comm), f"femvisco{next(_prefixes)}_"
    solver.setOptionsPrefix(prefix)
    database = PETSc.Options(prefix)
    for name, value in {**_ANY_UNITS, **options}.items():
        database[name] = value
        if name not in typed:
            database.getString(name)
    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"solver: PETSc refuses these options: {_reason(error)} Correct or remove them.") from None
    if "ksp_divtol" not in options:  # it compares with the load, which nearly vanishes while a displacement is held
        solver.setTolerances(divtol=1e300)
    solver.setInitialGuessNonzero(solver.getType() != "preonly")
    return solver


def solve(solver: Any, load: Any, solution: Any) -> None:
    """Solve with PETSc vectors or dense matrices, and refuse a result that did not converge."""
    try:
        (solver.solve if isinstance(load, PETSc.Vec) else solver.matSolve)(load, solution)
    except PETSc.Error as error:
        raise ConvergenceError(f"the linear solver failed: {_reason(error)}") from None
    if (code := solver.getConvergedReason()) < 0:
        name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code)
        raise ConvergenceError(f"the linear solver stopped with {name}")


def rigid_body_modes(x: Array, comm: MPI.Intracomm, basis: Any = None) -> Any:
    """The rigid motions of this rank's nodes x, (nodes, dimension), for multigrid; in the orthonormal `basis`."""
    modes = PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(x.copy(), bsize=x.shape[1], comm=comm))
    if basis is None:
        return modes
    turned = [vector.duplicate() for vector in modes.getVecs()]
    for vector, result in zip(modes.getVecs(), turned, strict=True):
        basis.multTranspose(vector, result)
    return PETSc.NullSpace().create(vectors=turned, comm=comm)


def split_at_shared_nodes(solver: Any, index_map: Any) -> None:
    """Tell a field split which of a bar's nodes lie between ranks."""
    visitors = dolfinx.la.vector(index_map)
    visitors.array[index_map.size_local :] = 1.0
    visitors.scatter_reverse(dolfinx.la.InsertMode.add)
    shared, rows = (visitors.array[: index_map.size_local] > 0, np.arange(*index_map.local_range, dtype=PETSc.IntType))
    for name, members in (("inner", rows[~shared]), ("shared", rows[shared])):
        solver.getPC().setFieldSplitIS((name, PETSc.IS().createGeneral(members, comm=solver.comm)))


def _reason(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1].rstrip(".") + "."
