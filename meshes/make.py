"""Make the meshes in this folder with Gmsh: python meshes/make.py"""

import itertools
from pathlib import Path

import gmsh
import numpy as np

HERE = Path(__file__).parent


def plate_with_hole() -> None:
    """A quarter of a 100 × 60 plate with a hole of radius 10, in curved triangles."""
    shapes = gmsh.model.occ
    plate, _ = shapes.cut([(2, shapes.addRectangle(0, 0, 0, 50, 30))], [(2, shapes.addDisk(0, 0, 0, 10, 10))])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in plate], name="plate")
    edges = {"left": (0, 10, 0, 30), "right": (50, 0, 50, 30), "bottom": (10, 0, 50, 0), "top": (0, 30, 50, 30)}
    for name, box in {**edges, "hole": (0, 0, 10, 10)}.items():
        gmsh.model.addPhysicalGroup(1, [edge_in(*box)], name=name)
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.2 * (x**2 + y**2) ** 0.5 - 1.1)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)


def round_inclusion() -> None:
    """A periodic unit square with a fibre that fills 30 % of it, in a few curved triangles."""
    shapes, radius = gmsh.model.occ, 0.30902
    square, disk = shapes.addRectangle(0, 0, 0, 1, 1), shapes.addDisk(0.5, 0.5, 0, radius, radius)
    _, (both, (fibre,)) = shapes.fragment([(2, square)], [(2, disk)])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for dim, tag in both if (dim, tag) != fibre], name="matrix")
    gmsh.model.addPhysicalGroup(2, [fibre[1]], name="fibre")
    for dx, dy in ((1, 0), (0, 1)):
        shift = [1, 0, 0, dx, 0, 1, 0, dy, 0, 0, 1, 0, 0, 0, 0, 1]
        gmsh.model.mesh.setPeriodic(1, [edge_in(dx, dy, 1, 1)], [edge_in(0, 0, dy, dx)], shift)
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.26)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)


def random_fibres() -> None:
    """A periodic unit square with six fibres at random places, which fill 40 % of it, in curved triangles."""
    shapes, radius, random = gmsh.model.occ, (0.4 / 6 / np.pi) ** 0.5, np.random.default_rng(0)
    centres = np.empty((0, 2))
    while len(centres) < 6:
        centre = random.random(2)
        apart = np.linalg.norm((centres - centre + 0.5) % 1 - 0.5, axis=1).min(initial=1.0) > 2.15 * radius
        grazing = np.abs(np.minimum(centre, 1 - centre) - radius).min() < 0.2 * radius  # would leave a sliver
        if apart and not grazing:
            centres = np.vstack([centres, centre])
    copies = (centres[:, None] + [*itertools.product((-1, 0, 1), repeat=2)]).reshape(-1, 2)
    disks = [(2, shapes.addDisk(x, y, 0, radius, radius)) for x, y in copies]
    _, (whole, *parts) = shapes.fragment([(2, shapes.addRectangle(0, 0, 0, 1, 1))], disks)
    in_disks = [piece for part in parts for piece in part]
    shapes.remove([piece for piece in in_disks if piece not in whole], recursive=True)
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for dim, tag in whole if (dim, tag) not in in_disks], name="matrix")
    gmsh.model.addPhysicalGroup(2, [tag for dim, tag in whole if (dim, tag) in in_disks], name="fibre")
    middles = {tag: np.array(shapes.getCenterOfMass(1, tag)[:2]) for _, tag in gmsh.model.getEntities(1)}
    for (dx, dy), (source, copy) in itertools.product(((1, 0), (0, 1)), itertools.permutations(middles, 2)):
        if np.allclose(middles[copy] - middles[source], (dx, dy), atol=1e-9):
            gmsh.model.mesh.setPeriodic(1, [copy], [source], [1, 0, 0, dx, 0, 1, 0, dy, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.05)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)


def two_plies() -> None:
    """The side of a strip, 20 long, of two plies that are each 0.25 thick: half of a strip of 40."""
    stack(20.0, 20, [("lower", 0.25, 2), ("upper", 0.25, 2)])
    gmsh.model.addPhysicalGroup(0, [1], name="centre")
    gmsh.model.mesh.generate(2)


def sandwich() -> None:
    """The side of Soni's beam, in mm: a thin core between two faces."""
    stack(177.8, 60, [("faces", 1.524, 1), ("core", 0.127, 1), ("faces", 1.524, 1)])
    gmsh.model.mesh.generate(2)


def stack(length: float, along: int, layers: list[tuple[str, float, int]]) -> None:
    """Layers for quadrilaterals, from the point 1 up. Each has a name, a thickness and a number of cells through it."""
    shapes, groups = gmsh.model.geo, {}
    edge = shapes.extrude([(0, shapes.addPoint(0, 0, 0))], length, 0, 0, [along])[1]
    for name, thickness, across in layers:
        edge, (_, layer), *_ = shapes.extrude([edge], 0, thickness, 0, [across], recombine=True)
        groups.setdefault(name, []).append(layer)
    shapes.synchronize()
    for name, tags in groups.items():
        gmsh.model.addPhysicalGroup(2, tags, name=name)


def edge_in(x0: float, y0: float, x1: float, y1: float) -> int:
    """The curve that lies within a rectangle."""
    ((_, tag),) = gmsh.model.getEntitiesInBoundingBox(x0 - 1e-3, y0 - 1e-3, -1, x1 + 1e-3, y1 + 1e-3, 1, dim=1)
    return tag


if __name__ == "__main__":
    for build in (plate_with_hole, round_inclusion, random_fibres, two_plies, sandwich):
        gmsh.initialize()
        for option in ("General.Terminal", "Mesh.MeshSizeExtendFromBoundary", "Mesh.MeshSizeFromPoints"):
            gmsh.option.setNumber(option, 0)
        build()
        gmsh.write(str(HERE / f"{build.__name__.replace('_', '-')}.msh"))
        gmsh.finalize()
