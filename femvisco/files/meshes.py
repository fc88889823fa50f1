"""Mesh files of either format, for a structure or for a cell."""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import TYPE_CHECKING

from femvisco import limits
from femvisco.errors import InputError, located
from femvisco.fem.meshdata import SHAPES, MeshData
from femvisco.files.gmsh import read_gmsh
from femvisco.files.storage import require_file
from femvisco.parallel import is_root, on_root, world

if TYPE_CHECKING:
    from femvisco.fem.domain import Domain


@dataclasses.dataclass(frozen=True, eq=False)
class MeshFile:
    """The mesh of a structure. The first rank reads Gmsh files and compressed XDMF, and all read other XDMF."""

    path: Path
    dimension: int
    degree: int
    digest: str
    share: MeshData | None = None

    def distribute(self) -> "Domain":
        """The mesh on all ranks, with its cells checked."""
        from femvisco.fem.checks import require_valid_cells, warn_of_cracks
        from femvisco.fem.domain import create_domain
        from femvisco.files.xdmf import read_domain

        with located(os.path.normpath(self.path)):
            domain = create_domain(world(), self.share) if self.share else read_domain(world(), self.path)
            require_valid_cells(domain.mesh)
        warn_of_cracks(domain.mesh, str(self.path))
        return domain


def open_mesh(path: Path) -> MeshFile:
    """Look into a mesh file, on all ranks together."""
    with located(os.path.normpath(path)):
        files = [path]
        if _is_xdmf(path):
            from femvisco.files.compressed import is_compressed
            from femvisco.files.xdmf import read_layout

            layout = read_layout(path)
            files += layout.heavy_files
            if not on_root(lambda: is_compressed(path)):
                return MeshFile(path, SHAPES[layout.shape][0], layout.degree, on_root(lambda: _digest(*files)))
        whole = on_root(lambda: _read_whole(path), share=False)
        nothing = on_root(lambda: whole.share(0, 2**40))
        digest = on_root(lambda: _digest(*files))
        return MeshFile(path, nothing.dimension, nothing.degree, digest, whole if is_root() else nothing)


def read_mesh(path: Path) -> MeshData:
    """A whole mesh, on this rank."""
    with located(os.path.normpath(path)):
        return _read_whole(path)


def _read_whole(path: Path) -> MeshData:
    if not _is_xdmf(path):
        return read_gmsh(path)
    from femvisco.files.compressed import is_compressed, read_compressed
    from femvisco.files.xdmf import read_layout, read_whole

    return read_compressed(path, read_layout(path)) if is_compressed(path) else read_whole(path)


def _is_xdmf(path: Path) -> bool:
    require_file(path, limits.MESH_BYTES)
    if path.suffix.casefold() not in (".msh", ".xdmf", ".xmf"):
        raise InputError("this kind of mesh file is not known. Give a Gmsh .msh file or an .xdmf file.")
    return path.suffix.casefold() != ".msh"


def _digest(*paths: Path) -> str:
    total = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()
