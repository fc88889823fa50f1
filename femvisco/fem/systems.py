"""A linear system in PETSc, with some of its unknowns prescribed."""

import math
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link to)

import numpy as np
from petsc4py import PETSc

from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.fem.recycling import RecycledSubspace
from femvisco.fem.solvers import solve

_FACTOR_COST = 30  # in back-substitutions, at the least

type Blocks = list[list[Any]]
"""A matrix as PETSc matrices: one for the displacement, or two by two for the displacement and the pressure."""


class ConstrainedSystem:
    """A x = b on this rank's unknowns, with x given on some of the displacements.

    Attributes:
        load: b, to be filled before `solve`, which spoils it.
        forces: The displacements' part of `load`.
        solution: x. An iterative solver starts from what it holds.
        reactions: A x − b on the fixed unknowns after `solve`, if A is symmetric.
        diagonal: Of the displacements' block.
        stale: If above 0, a direct solver keeps the factor of an earlier matrix, of which the present one is about this
            multiple. It is set back to 0 if a new factor turns out to be the cheaper way.
        factorizations: How many matrices the solver has been set up for.
        multiple: By which A is to be multiplied. Changing it costs no new factor.
    """

    def __init__(
        self,
        solver: Any,
        fixed: Array,
        sizes: tuple[int, int],
        *,
        definite: bool = False,
        rigid_motions: Any = None,
        checked: bool = False,
    ) -> None:
        """
        Args:
            solver: A KSP.
            fixed: The prescribed unknowns.
            sizes: This rank's number of displacements and of pressures.
            definite: Whether the displacements' block is symmetric and positive definite.
            rigid_motions: A PETSc null space, for multigrid.
            checked: Whether a solver that does not iterate has to show that it is a factorization.
        """
        self.solver, self.fixed, self._checked = solver, fixed, checked
        self._definite, self._rigid_motions, comm = definite, rigid_motions, solver.comm
        self.iterative, self.iterations, self.multiple = solver.getType() != "preonly", 0, 1.0
        self.stale, self.factorizations = 0.0, 0
        self.load, self.solution, self._work = np.zeros((3, sum(sizes)))
        self.forces, self.diagonal, self._free = self.load[: sizes[0]], np.zeros(sizes[0]), np.ones(sizes[0])
        self.reactions, self._given = np.zeros((2, len(fixed)))
        self._free[fixed] = 0.0
        self._vectors = {
            name: PETSc.Vec().createWithArray(getattr(self, name), comm=comm)
            for name in ("load", "solution", "diagonal", "reactions", "_given", "_work", "_free")
        }
        first = self._vectors["diagonal"].getOwnershipRange()[0]
        self._fixed = PETSc.IS().createGeneral((first + fixed).astype(PETSc.IntType), comm=comm)
        self._made: dict[Any, Any] = {}
        self._scale = 1.0

    def set_matrix(self, blocks: Blocks, preconditioner: Blocks | None = None) -> None:
        """Take newly assembled blocks, which must be the same objects at each call. They are changed.

        The fixed columns are set aside, and the fixed rows keep only a diagonal.
        """
        made, stiffness, self.multiple = self._made, blocks[0][0], 1.0
        for number, (block, *_) in enumerate(blocks):
            first, last = block.getOwnershipRange()
            rows = PETSc.IS().createStride(last - first, first, 1, comm=block.comm)
            made[number] = block.createSubMatrix(rows, self._fixed, made.get(number))
            rows.destroy()
        self._fixed_columns = self._joined("columns", [[made[number]] for number in range(len(blocks))])
        stiffness.getDiagonal(self._vectors["diagonal"])
        typical = self._vectors["diagonal"].norm(PETSc.NormType.N1) / self._vectors["diagonal"].size
        for block in (stiffness, *([preconditioner[0][0]] if preconditioner else [])):
            block.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            block.zeroRowsColumns(self._fixed, typical)
            if self._rigid_motions is not None:
                block.setNearNullSpace(self._rigid_motions)
            if self._definite and (len(blocks) == 1 or block is not stiffness):
                block.setOption(PETSc.Mat.Option.SPD, True)
                block.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if len(blocks) > 1:
            blocks[0][1].diagonalScale(self._vectors["_free"], None)
            blocks[1][0].diagonalScale(None, self._vectors["_free"])
        # Some of PETSc's solvers have absolute thresholds. A power of two changes no digit.
        if not self.stale:
            self._scale = 1.0 if 1e-4 < typical < 1e16 else math.ldexp(1.0, -math.frexp(typical)[1])
        if self._scale != 1:
            for block in {id(block): block for row in (*blocks, *(preconditioner or [])) for block in row}.values():
                block.scale(self._scale)
        self._matrix = self._joined("matrix", blocks)
        self.solver.setOperators(
            self._matrix, self._joined("preconditioner", preconditioner) if preconditioner else None
        )
        self.solver.getPC().setReusePreconditioner(self.stale > 0)
        self.factorizations += not self.stale
        if self.stale:
            self._subspace.change_matrix(self._times)

    def solve(self, given: Array) -> Array:
        """Solve with x = `given` on the fixed unknowns."""
        vectors, held = self._vectors, self.load[self.fixed]
        if self.multiple != 1:
            self.load /= self.multiple
        np.negative(given, out=self._given)
        self._fixed_columns.multAdd(vectors["_given"], vectors["load"], vectors["load"])
        self.load[self.fixed] = self.solution[self.fixed] = 0.0
        if self._scale != 1:
            self.load *= self._scale
        if self.iterative or self._checked:
            for name in ("load", "solution"):
                vectors[name].stateIncrease()  # or PETSc would trust a norm that it has cached
        if self.iterative and self._misfit() > vectors["load"].norm():
            vectors["solution"].zeroEntries()  # no guess is better than one that rounding would never recover from
        if not (self.stale and self._solve_with_old_factor()):
            solve(self.solver, vectors["load"], vectors["solution"])
        if self.iterative:
            self.iterations += self.solver.getIterationNumber()
        elif self._checked and not self.stale:
            self._require_solved()
        self.solution[self.fixed] = given
        self._fixed_columns.multTranspose(vectors["solution"], vectors["reactions"])
        if self.multiple != 1:
            self.reactions *= self.multiple
        self.reactions -= held
        return self.solution

    def release(self) -> None:
        """Free all now. Under MPI, petsc4py frees nothing by itself."""
        for part in (self.solver, self._fixed, *self._made.values(), *self._vectors.values()):
            part.destroy()

    @cached_property
    def _subspace(self) -> RecycledSubspace:
        return RecycledSubspace(len(self.load), self.solver.comm.tompi4py())

    def _solve_with_old_factor(self) -> bool:
        """Returns whether that has worked."""

        def precondition(residual: Array) -> Array:
            self._work[:] = residual
            solve(self.solver, self._vectors["_work"], self._vectors["solution"])
            self.iterations += 1
            return self.solution / self.stale

        if (found := self._subspace.solve(self.load, precondition, _FACTOR_COST)) is not None:
            self.solution[:] = found
            return True
        self.stale, self.factorizations = 0.0, self.factorizations + 1
        self.solver.getPC().setReusePreconditioner(False)
        return False

    def _times(self, vector: Array) -> Array:
        self.solution[:] = vector
        self._matrix.mult(self._vectors["solution"], self._vectors["_work"])
        return self._work

    def _joined(self, name: str, blocks: Blocks) -> Any:
        if len(blocks) == 1:
            return blocks[0][0]
        if name not in self._made:
            self._made[name] = PETSc.Mat().createNest(blocks, comm=self.solver.comm)
        self._made[name].stateIncrease()  # it does not notice that its blocks have changed
        return self._made[name]

    def _misfit(self) -> float:
        self._matrix.mult(self._vectors["solution"], self._vectors["_work"])
        self._vectors["_work"].axpy(-1.0, self._vectors["load"])
        return self._vectors["_work"].norm()

    def _require_solved(self) -> None:
        pushed = self.diagonal * self.solution[: len(self.diagonal)]
        if self._scale * math.sqrt(self.solver.comm.tompi4py().allreduce(pushed @ pushed)) < 1e7 * self._misfit():
            raise InputError(
                'solver: ksp_type = "preonly" applies the preconditioner once, and this one does not solve the system. '
                'Give pc_type = "lu" or "cholesky", or ksp_type = "cg".'
            )
