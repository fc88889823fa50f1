"""Loads on a porous box. They are given per gross volume and area, as the homogenized run takes them."""

import dataclasses

from mpi4py import MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link to)

import dolfinx
import numpy as np
import ufl

from femvisco.fem.domain import SIDES, Domain
from femvisco.fem.jit import compile_form
from femvisco.fem.loads import ScaledLoad
from femvisco.fem.problem import Problem, Vector


def on_solid(problem: Problem, density: float, domain: Domain) -> tuple[Problem, float]:
    """The problem and density that put the same total forces and mass on the solid of a resolved mesh."""
    size = np.ptp(domain.bounds(), axis=0)[: domain.dimension]

    def concentration(gross: float, measure: ufl.Measure) -> float:
        return gross / domain.comm.allreduce(dolfinx.fem.assemble_scalar(compile_form(1 * measure)))

    in_volume, boundaries = concentration(size.prod(), ufl.dx(domain.mesh)), []
    for boundary in problem.boundaries:
        if boundary.traction or boundary.pressure:
            dimension, facets = domain.boundary(boundary.where)[0]
            axis = next(axis for axis, names in enumerate(SIDES) if boundary.where.casefold() in names)
            tags = dolfinx.mesh.meshtags(domain.mesh, dimension, np.sort(facets), 1)
            factor = concentration(size.prod() / size[axis], ufl.Measure("ds", domain.mesh, 1, subdomain_data=tags))
            pressure = boundary.pressure and ScaledLoad(boundary.pressure, factor)
            boundary = dataclasses.replace(boundary, traction=_scaled(boundary.traction, factor), pressure=pressure)
        boundaries.append(boundary)
    body_force = _scaled(problem.body_force, in_volume)
    return dataclasses.replace(problem, boundaries=boundaries, body_force=body_force), density * in_volume


def _scaled(vector: Vector, factor: float) -> Vector:
    return {axis: ScaledLoad(load, factor) for axis, load in vector.items()}
