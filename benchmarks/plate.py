"""A five-branch Prony plate in plane strain, P2, 80,802 unknowns: femvisco against three baselines.

The baselines take the same BDF2 steps, so all give the same answer. Times cover meshing, assembly,
factorization and all steps, but not compiling forms.
"""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx_external_operator as library  # before any form is made, since it adds a type to UFL
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import femvisco as fv

from measure import best_seconds, report

CELLS, STEPS, STEP = 100, 200, 0.01
LONG_TERM, MODULI, TIMES, POISSON = 1.0, np.array([2.0, 1.5, 1.0, 0.5, 0.3]), np.logspace(-2, 2, 5), 0.3
SHAPE = np.array([[1 - POISSON, POISSON, 0], [POISSON, 1 - POISSON, 0], [0, 0, 1 - 2 * POISSON]])
SHAPE = SHAPE / ((1 + POISSON) * (1 - 2 * POISSON))
DT = 2 * STEP / 3
DECAY = 1 / (1 + DT / TIMES)
TANGENT = (LONG_TERM + MODULI @ DECAY) * SHAPE


def with_femvisco(steps: int) -> Any:
    case = {
        "material": fv.Prony(LONG_TERM, MODULI, TIMES, POISSON),
        "mesh": {"size": [1.0, 1.0], "cells": [CELLS, CELLS], "degree": 2},
        "time": {"end": steps * STEP, "step": STEP},
        "boundary": [{"where": "left", "displacement": 0}, {"where": "right", "traction": {"y": "sin(t)"}}],
        "output": {"probes": {"tip": [1.0, 1.0]}},
    }
    return fv.run(case)


class Plate:
    """What both scripts need: the spaces, the loads, and each branch's viscous strain at two times."""

    def __init__(self) -> None:
        self.mesh = mesh.create_unit_square(MPI.COMM_SELF, CELLS, CELLS)
        self.space = fem.functionspace(self.mesh, ("Lagrange", 2, (2,)))
        self.u, self.test = fem.Function(self.space), ufl.TestFunction(self.space)
        self.points = fem.functionspace(self.mesh, basix.ufl.quadrature_element("triangle", (3,), degree=2))
        self.dx = ufl.dx(self.mesh, degree=2)
        held = fem.locate_dofs_geometrical(self.space, lambda x: np.isclose(x[0], 0))
        self.supports = [fem.dirichletbc(np.zeros(2), held, self.space)]
        right = mesh.locate_entities_boundary(self.mesh, 1, lambda x: np.isclose(x[0], 1))
        self.load = fem.Constant(self.mesh, 0.0)
        ds = ufl.Measure("ds", self.mesh, subdomain_data=mesh.meshtags(self.mesh, 1, right, 1))
        self.work = self.load * self.test[1] * ds(1)
        self.now, self.before = np.zeros((2, len(TIMES), 6 * CELLS**2, 3))

    def march(self, steps: int) -> Iterator[tuple[np.ndarray, Callable[[np.ndarray], None]]]:
        """For each step, set the load and yield the stress at zero strain and a function to end the step."""
        opening = [(DT, 0.0), (STEP, -0.5), (2 * STEP, 1.0)]
        for t, carry in [*opening, *((n * STEP, 1 / 3) for n in range(3, steps + 1))]:
            self.load.value = np.sin(t)
            base = self.before
            base -= self.now
            base *= -carry
            base += self.now

            def end(strain: np.ndarray, base: np.ndarray = base) -> None:
                for branch, decay in zip(base, DECAY, strict=True):
                    branch *= decay
                    branch += (1 - decay) * strain
                self.now, self.before = base, self.now

            yield np.tensordot(MODULI * DECAY, base, axes=1) @ -SHAPE, end

    def tip(self) -> float:
        return self.u.x.array[2 * self.space.tabulate_dof_coordinates().sum(axis=1).argmax() + 1]


def strain_of(u: Any) -> Any:
    return ufl.as_vector([u[0].dx(0), u[1].dx(1), (u[0].dx(1) + u[1].dx(0)) / np.sqrt(2)])


def factorized(plate: Plate) -> Any:
    """PETSc's Cholesky factor, with nested dissection."""
    trial = strain_of(ufl.TrialFunction(plate.space))
    stiffness = ufl.inner(ufl.as_matrix(TANGENT.tolist()) * trial, strain_of(plate.test)) * plate.dx
    matrix = petsc.assemble_matrix(fem.form(stiffness), bcs=plate.supports)
    matrix.assemble()
    solver = PETSc.KSP().create(MPI.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorOrdering("nd")
    solver.setUp()
    return solver


def plain_script(steps: int) -> float:
    """Factorize once; then assemble a vector, solve and update the branches in place."""
    plate = Plate()
    solver, history, load = factorized(plate), fem.Function(plate.points), fem.Function(plate.space)
    residual = fem.form(plate.work - ufl.inner(history, strain_of(plate.test)) * plate.dx)
    strain = fem.Expression(strain_of(plate.u), plate.points.element.interpolation_points)
    cells = np.arange(2 * CELLS**2, dtype=np.int32)
    for stress, end in plate.march(steps):
        history.x.array[:] = stress.ravel()
        load.x.array[:] = 0
        fem.assemble_vector(load.x.array, residual)
        plate.supports[0].set(load.x.array)
        solver.solve(load.x.petsc_vec, plate.u.x.petsc_vec)
        end(strain.eval(plate.mesh, cells).reshape(-1, 3))
    return plate.tip()


def external_operator(steps: int) -> float:
    """The library's documented use: SNES with a callback, here with the quickest factorization at hand."""
    plate, last = Plate(), {}
    stress = library.FEMExternalOperator(strain_of(plate.u), function_space=plate.points)

    def law(strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        last["strain"] = strain.reshape(-1, 3)
        return np.tile(TANGENT.ravel(), len(last["strain"])), (last["strain"] @ TANGENT + last["history"]).ravel()

    stress.external_function = lambda derivatives: law
    balance = ufl.inner(stress, strain_of(plate.test)) * plate.dx - plate.work
    slope = ufl.algorithms.expand_derivatives(ufl.derivative(balance, plate.u, ufl.TrialFunction(plate.space)))
    (balance, stresses), (slope, tangents) = map(library.replace_external_operators, (balance, slope))

    def update() -> None:
        ((_, values),) = library.evaluate_external_operators(tangents, library.evaluate_operands(stresses))
        stresses[0].ref_coefficient.x.array[:] = values

    options = {"snes_linesearch_type": "basic", "snes_rtol": 1e-8, "ksp_type": "preonly", "pc_type": "cholesky"}
    # The matrix is constant, so it is assembled and factorized once.
    options |= {"pc_factor_mat_solver_type": "mumps", "snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
    problem = petsc.NonlinearProblem(
        balance, plate.u, J=slope, bcs=plate.supports, petsc_options_prefix=f"plate{steps}_", petsc_options=options
    )
    assemble = library.petsc.assemble_residual_with_callback
    problem.solver.setFunction(
        functools.partial(assemble, plate.u, problem.F, problem.J, plate.supports, update, []), problem.b
    )
    for last["history"], end in plate.march(steps):
        problem.solve()
        end(last["strain"])
    return plate.tip()


def timed(run: Callable[[int], Any]) -> tuple[float, Any]:
    run(3)  # compiles the forms
    start = time.perf_counter()
    result = run(STEPS)
    return time.perf_counter() - start, result


def main() -> None:
    seconds, result = timed(with_femvisco)
    longer = with_femvisco(3 * STEPS).summary["seconds"]
    step = sum(longer[phase] - result.summary["seconds"][phase] for phase in ("solve", "output")) / (2 * STEPS)
    plate = Plate()
    solver = factorized(plate)
    solution, load = solver.getOperators()[0].createVecs()
    load.setRandom()
    back = best_seconds(lambda: [solver.solve(load, solution) for _ in range(50)]) / 50
    report(
        "a step / a back-substitution", step / back, at_most=2, detail=f"{1e3 * step:.1f} ms and {1e3 * back:.1f} ms"
    )

    for name, script, target in (("plain script", plain_script, 1), ("external operator", external_operator, 1)):
        other, tip = timed(script)
        difference = abs(tip / result.probes["tip.uy"][-1] - 1)
        if difference > 1e-7:
            raise SystemExit(f"the {name} gives another answer: it differs by {difference:.1e}")
        detail = f"{other:.1f} s and {seconds:.1f} s for {STEPS} steps; the answers differ by {difference:.0e}"
        report(f"{name} / femvisco", other / seconds, at_least=target, detail=detail)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the strain reaches")  # the load is of size 1, and the problem is linear
    main()
