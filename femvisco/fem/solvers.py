"""PETSc's linear solvers: which one, and how prescribed unknowns enter."""

import itertools
import math
from collections.abc import Container, Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError, InputError

type Options = Mapping[str, str | float | bool]

_LARGEST_DIRECT = {2: 3_000_000, 3: 60_000}  # unknowns by dimension; a factor's cost grows faster in 3D
_LARGEST_UNBLOCKED = 1_000_000  # unknowns of PETSc's own factor in 2D
_SMALL = 10_000  # up to here, each rank solving alone beats communicating
_ANY_UNITS = {"pc_factor_zeropivot": 1e-300}  # PETSc's own threshold is absolute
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


class NodalCholesky:
    """PETSc's Cholesky factor on blocks of one node's unknowns, which is several times quicker to compute.

    That factor takes no ordering, so this preconditioner hands it the matrix in nested dissection order.
    """

    def setUp(self, preconditioner: Any) -> None:
        matrix = preconditioner.getOperators()[1]
        nodes = matrix.getOrdering("nd")[0].getIndices() // matrix.block_size
        nodes = nodes[np.sort(np.unique(nodes, return_index=True)[1])]
        order = PETSc.IS().createBlock(matrix.block_size, nodes, comm=matrix.comm)
        ordered = matrix.permute(order, order)
        ordered.setBlockSize(matrix.block_size)
        ordered.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "natural"}
        self._solver = create_solver(matrix.comm, options)
        self._solver.setOperators(ordered.convert("sbaij"))
        self._load, self._solution = matrix.createVecs()
        self._scatter = PETSc.Scatter().create(self._load, order, self._solution, None)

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


def rigid_motions(x: Array, components: int) -> Array:
    """Translations and rotations at the points x, (nodes, 3): (motions, nodes, components)."""
    motions = [np.broadcast_to(axis, x.shape) for axis in np.eye(3)[:components]]
    motions += [np.cross(axis, x) for axis in np.eye(3)[{1: 3, 2: 2, 3: 0}[components] :]]
    return np.array(motions)[:, :, :components]


def attach_near_null_space(matrix: Any, x: Array, components: int) -> None:
    """Tell multigrid the rigid motions of this rank's nodes x."""
    coordinates = PETSc.Vec().createWithArray(x[:, :components].copy(), bsize=components, comm=matrix.comm)
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))


def split_at_shared_nodes(solver: Any, index_map: Any) -> None:
    """Tell a field split which of a bar's nodes lie between ranks."""
    visitors = dolfinx.la.vector(index_map)
    visitors.array[index_map.size_local :] = 1.0
    visitors.scatter_reverse(dolfinx.la.InsertMode.add)
    shared, rows = (visitors.array[: index_map.size_local] > 0, np.arange(*index_map.local_range, dtype=PETSc.IntType))
    for name, members in (("inner", rows[~shared]), ("shared", rows[shared])):
        solver.getPC().setFieldSplitIS((name, PETSc.IS().createGeneral(members, comm=solver.comm)))


class ConstrainedSystem:
    """A x = b on this rank's unknowns, with x given on some.

    Attributes:
        load: b, to be filled before `solve`, which spoils it.
        solution: x. An iterative solver starts from what it holds.
    """

    def __init__(self, matrix: Any, fixed: Array, solver: Any, *, checked: bool = False) -> None:
        """If `checked`, a solver that does not iterate has to show that it is a factorization."""
        self.matrix, self.fixed, self.solver, self._checked = matrix, fixed, solver, checked
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.solver.setOperators(matrix)
        self.iterative = self.solver.getType() != "preonly"
        self.iterations = 0
        first, last = matrix.getOwnershipRange()
        self._all = PETSc.IS().createStride(last - first, first, 1, comm=matrix.comm)
        self._fixed = PETSc.IS().createGeneral((first + fixed).astype(PETSc.IntType), comm=matrix.comm)
        self.load, self.solution, self.diagonal = np.zeros((3, last - first))
        self._given, self._pushed = np.zeros((2, len(fixed)))
        self._vectors = {
            name: PETSc.Vec().createWithArray(getattr(self, name), comm=matrix.comm)
            for name in ("load", "solution", "diagonal", "_given", "_pushed")
        }
        self._coupling: Any = None
        self._scale, self._work = 1.0, matrix.createVecLeft()

    def constrain(self) -> None:
        """Call after assembling `matrix`: set its fixed columns aside, and leave their diagonal."""
        self._coupling = self.matrix.createSubMatrix(self._all, self._fixed, self._coupling)
        self.matrix.getDiagonal(self._vectors["diagonal"])
        typical = self._vectors["diagonal"].norm(PETSc.NormType.N1) / self._vectors["diagonal"].size
        self.matrix.zeroRowsColumns(self._fixed, typical)
        # Some of PETSc's solvers have absolute thresholds. A power of two changes no digit.
        self._scale = 1.0 if 1e-4 < typical < 1e16 else math.ldexp(1.0, -math.frexp(typical)[1])
        if self._scale != 1:
            self.matrix.scale(self._scale)

    def solve(self, given: Array) -> Array:
        """Solve with x = `given` on the fixed unknowns."""
        vectors = self._vectors
        np.negative(given, out=self._given)
        self._coupling.multAdd(vectors["_given"], vectors["load"], vectors["load"])
        self.load[self.fixed] = self.solution[self.fixed] = 0.0
        if self._scale != 1:
            self.load *= self._scale
        if self.iterative or self._checked:
            for name in ("load", "solution"):
                vectors[name].stateIncrease()  # or PETSc would trust a norm that it has cached
        if self.iterative and self._misfit() > vectors["load"].norm():
            vectors["solution"].zeroEntries()  # no guess is better than one that rounding would never recover from
        solve(self.solver, vectors["load"], vectors["solution"])
        if self.iterative:
            self.iterations += self.solver.getIterationNumber()
        elif self._checked:
            self._require_solved()
        self.solution[self.fixed] = given
        return self.solution

    def release(self) -> None:
        """Free all now. Under MPI, petsc4py frees nothing by itself."""
        made = self.solver, self.matrix, self._coupling, self._all, self._fixed, self._work, *self._vectors.values()
        for part in made:
            if part is not None:
                part.destroy()

    def _misfit(self) -> float:
        self.matrix.mult(self._vectors["solution"], self._work)
        self._work.axpy(-1.0, self._vectors["load"])
        return self._work.norm()

    def _require_solved(self) -> None:
        self._work.pointwiseMult(self._vectors["diagonal"], self._vectors["solution"])
        if self._scale * self._work.norm() < 1e7 * self._misfit():
            raise InputError(
                'solver: ksp_type = "preonly" applies the preconditioner once, and this one does not solve the system. '
                'Give pc_type = "lu" or "cholesky", or ksp_type = "cg".'
            )

    def fixed_forces(self) -> Array:
        """A x on the fixed unknowns, for a symmetric A."""
        self._coupling.multTranspose(self._vectors["solution"], self._vectors["_pushed"])
        return self._pushed


def _reason(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1].rstrip(".") + "."
