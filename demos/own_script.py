"""A learned law in a plain DOLFINx script: a thin cantilever creeps under a load that is applied at once.

Run it alone or under mpirun, with a solid's law as its argument. Without one, it learns the law of a fibre cell first.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import femvisco as fv

cell = Path(__file__).parents[1] / "materials" / "viscoplastic-inclusion.toml"
law = fv.read_material(sys.argv[1]) if sys.argv[1:] else fv.train(cell)

beam = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 1]], [8, 2])
space = fem.functionspace(beam, ("Lagrange", 2, (2,)))
u, du, v = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)), space)
weight = fem.Constant(beam, (0.0, -0.002))

material = fv.QuadratureMaterial(law, beam, ufl.sym(ufl.grad(u)), quadrature_degree=2, plane="stress")
residual = (ufl.inner(material.stress, ufl.grad(v)) - ufl.dot(weight, v)) * material.dx
jacobian = ufl.inner(material.tangent(ufl.sym(ufl.grad(du))), ufl.grad(v)) * material.dx
options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_error_if_not_converged": True}
problem = NonlinearProblem(residual, u, J=jacobian, bcs=[clamp], petsc_options_prefix="creep_", petsc_options=options)
material.attach(problem)

for dt in [0.0, *1e-3 * 1.5 ** np.arange(25)]:  # a step of no length applies the load
    material.begin(dt)
    problem.solve()
    material.commit()

deflection = beam.comm.allreduce(-u.x.array[1::2].min(), MPI.MAX)
if beam.comm.rank == 0:
    print(f"Largest deflection: {deflection:.8f}")
