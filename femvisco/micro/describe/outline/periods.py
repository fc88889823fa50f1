"""The choice of a cell's periods, and the checks that the copies of the cell then form one solid."""

import numpy as np

from femvisco.arrays import Array
from femvisco.console import warn
from femvisco.errors import InputError, show_point
from femvisco.fem.mesh.meshdata import MeshData
from femvisco.micro.describe.geometry import cell_volumes
from femvisco.micro.describe.outline.candidates import fitted, flat_outlines, matching_lattices, matching_shifts
from femvisco.micro.describe.outline.seam import Seam, same_lattice, shortest_periods
from femvisco.micro.describe.outline.surface import Surface, components, labels
from femvisco.micro.describe.percolation import join_pieces

_ROUNDING = 2e-3  # given periods may differ this much from the mesh's, since numbers like √3 are rounded
_LEAST_SHARE = 1 / 3  # this share of a jagged, porous surface must touch copies, or the contact may be by chance
_RIVAL_SHARE = 0.1  # another lattice is a rival if it joins other facets with this share of the best one's area


def seam_of(mesh: MeshData, phase: Array, periods: Array | None) -> Seam:
    """Find where the copies of a mesh touch. Without `periods`, they are found from the surface of the mesh."""
    surface, solid = Surface(mesh), cell_volumes(mesh).sum()
    if not surface.areas.min() > 0:
        place = show_point(surface.centres[surface.areas.argmin()])
        raise InputError(f"the element near {place} is inverted or flat. Mesh that part again.")
    seam = _detected_seam(surface, solid) if periods is None else _given_seam(surface, solid, periods)
    _require_no_islands(mesh, seam, is_porous=solid < (1 - 1e-6) * seam.volume)
    if periods is None and _may_be_chance(seam):
        warn(
            f"the cell is assumed to repeat with {show_periods(seam.periods)}. But pores cut its jagged outline, and "
            "the facets of such a regular mesh can also fit by chance. Check these periods, and give them in the card."
        )
    for what, facets in (("pores", _facing_pores(seam)), ("phases", _facing_other_phases(seam, phase[surface.cells]))):
        if facets.any():
            warn(
                f"the {what} on opposite faces of the cell do not match, for example at "
                f"{show_point(surface.centres[facets.argmax()])}, so it is not periodic. The law is computed for "
                "copies of the cell placed side by side. If the cell is a window cut from a larger picture, check "
                "that a larger window gives the same law."
            )
    return seam


def warn_of_gapless_tiling(mesh: MeshData) -> None:
    """Warn if a mesh that is treated as a box with pores at its faces also fills space with other periods."""
    surface = Surface(mesh)
    enclosed = surface.areas @ np.vecdot(surface.centres - surface.centres[0], surface.normals) / mesh.dimension
    for periods in matching_lattices(surface, enclosed) if surface.areas.min() > 0 else []:
        if abs(np.linalg.det(periods)) < 1.001 * enclosed and Seam(surface, periods).joined.all():
            warn(
                "the cell is treated as a box with pores at its faces, but its copies also fit together without those "
                f"pores. If you mean the cell without these pores, give {show_periods(periods)}. If you mean the box, "
                f"give {show_periods(np.diag(surface.extent))}."
            )
            return


def show_periods(periods: Array) -> str:
    """The periods, written as a line of a card."""
    rounded = np.where(np.abs(periods) > 1e-7 * np.abs(periods).max(), periods, 0.0)
    return f"periods = [{', '.join('[' + ', '.join(f'{x:.7g}' for x in row) + ']' for row in rounded)}]"


def _detected_seam(surface: Surface, solid: float) -> Seam:
    """The seam of the lattice that joins most of the surface. It is an error if another lattice is about as likely."""
    # First try the outlines with flat sides. One that is joined everywhere, with matching nodes, is certain.
    flat = []
    for periods, sides in flat_outlines(surface):
        flat.append(seam := Seam(surface, periods, sides))
        if seam.joined.all():
            if not seam.unmatched.any():
                return seam
            break
    # Then try the lattices that matching facets suggest, and rank all candidates by the area that they join.
    others = [
        Seam(surface, periods)
        for periods in matching_lattices(surface, solid)
        if not any(same_lattice(periods, seam.periods) for seam in flat)
    ]
    seams = [seam for seam in flat if seam.spans and not _facing_pores(seam).any()]
    seams += [seam for seam in others if seam.spans and not seam.overlaps and not seam.has_cracks]
    seams.sort(key=lambda seam: (-round(seam.share, 4), seam.sides is None, len(seam.contacts)))
    windows = [seam for seam in flat if seam.spans and seam not in seams]
    if seams and _is_convincing(best := seams[0], windows):
        if rivals := [seam for seam in seams[1:] if _is_rival(seam, best)]:
            choices = " or ".join(show_periods(seam.periods) for seam in [best, *rivals[:2]])
            raise InputError(
                f"the copies of this cell fit together in more than one way, such as with {choices}. "
                "Give the periods that you mean."
            )
        return best
    if windows:
        window = max(windows, key=lambda seam: seam.share)
        raise InputError(
            f"the solid at {show_point(surface.centres[_facing_pores(window).argmax()])} has a pore opposite it, so "
            "this cell is either not periodic or has a jagged outline. If it is a window cut from a larger picture, "
            f"give {show_periods(window.periods)}. If it is jagged, give its own periods."
        )
    guess = f" They may be {show_periods(seams[0].periods)}." if seams else ""
    raise InputError(
        "the outline is not a box, and the mesh does not show how its copies fit together. Give periods, with a vector "
        f"in each row.{guess} Opposite sides that are not flat must be meshed alike, as with Gmsh's setPeriodic."
    )


def _is_convincing(best: Seam, windows: list[Seam]) -> bool:
    """Whether the `best` lattice joins enough of the surface, and none of the `windows` is about as likely.

    A window is an outline with flat sides on which the pores do not match, as in a piece cut from a larger picture.
    """
    if best.sides is not None or best.joined.all():
        return True
    return best.share > _LEAST_SHARE and all(window.share < _LEAST_SHARE for window in windows)


def _is_rival(other: Seam, best: Seam) -> bool:
    """Whether the user may mean the lattice `other`, although `best` joins at least as much of the surface."""
    if other.sides is not None:
        return True
    equal = other.share > best.share - 1e-4
    if equal and best.unmatched.any() and not other.unmatched.any():
        return True  # as in a brick wall, whose nodes match only with the rows shifted
    if equal and best.sides is None:
        # Layers of copies can slide along flat faces, which gives many lattices. `best` is still the clear choice if it
        # has fewer neighbours (it is face to face) and is also the least skew.
        lengths = [np.linalg.norm(seam.periods, axis=1).prod() for seam in (other, best)]
        return bool(len(other.contacts) == len(best.contacts) or lengths[0] < (1 + 1e-6) * lengths[1])
    elsewhere = np.average(other.joined & ~best.joined, weights=best.surface.areas)
    return bool(elsewhere > (_RIVAL_SHARE if best.sides is None else 1.0) * best.share)


def _may_be_chance(seam: Seam) -> bool:
    """Whether the fit may be chance: jagged copies leave gaps, and their facets have as few directions as a grid's."""
    directions = len(np.unique(seam.faces[0][seam.joined]))
    return seam.sides is None and not seam.joined.all() and directions <= 3**seam.surface.dimension // 2


def _given_seam(surface: Surface, solid: float, periods: Array) -> Seam:
    """The seam for the periods that the user gave, after their rounding is corrected. `solid` is the mesh's volume."""
    volume = abs(np.linalg.det(periods))
    if volume < (1 - surface.dimension * _ROUNDING) * solid:
        raise InputError(
            f"periods: they span a volume of {volume:.6g}, but the mesh fills {solid:.6g}. Give the vectors from the "
            "cell to its copies, in the mesh's units."
        )
    outlines = (outline for outline in flat_outlines(surface) if same_lattice(periods, outline[0], _ROUNDING))
    if outline := next(outlines, None):
        seam = Seam(surface, *outline)
    else:
        seam = Seam(surface, fitted(shortest_periods(periods), matching_shifts(surface)[0], _ROUNDING))
    if seam.overlaps or not seam.spans:
        fault = "overlap" if seam.overlaps else "do not touch face to face in all directions"
        raise InputError(
            f"periods: with these, the copies of the cell {fault}. Give the vectors from the cell to its copies, in "
            "the mesh's units and with all their digits. Sides that are not flat must be meshed alike."
        )
    if seam.has_cracks:
        raise InputError(
            "periods: with these, some sides of the cell's copies nearly touch, but do not lie on each other. Sides "
            "that are not flat must be meshed alike, as with Gmsh's setPeriodic."
        )
    return seam


def _facing_pores(seam: Seam) -> Array:
    """Whether each facet lies on a flat side and has no solid opposite it.

    The limit is lower in 3D, where two different meshes of the same round pore leave slivers uncovered.
    """
    least = 0.95 if seam.surface.dimension == 2 else 0.3
    return np.zeros(len(seam.cover), bool) if seam.sides is None else seam.sides & (seam.cover < least)


def _facing_other_phases(seam: Seam, phase: Array) -> Array:
    """Whether each facet on a face with unmatched nodes lies opposite an unexpected phase.

    The expected phase is the one that most of the facet's own phase meets on that face. It can be a different phase,
    for example when a laminate is cut between two layers.
    """
    pairs, areas = seam.pairs[:, seam.unmatched], np.tile(seam.areas[seam.unmatched], 2)
    own, opposite, patch = pairs.ravel(), phase[pairs[::-1].ravel()], labels(*seam.faces, phase)
    meeting = labels(patch[own], opposite)
    shared, usual = np.bincount(meeting, areas)[meeting], np.zeros(len(patch))
    np.maximum.at(usual, patch[own], shared + 1e-9 * shared * opposite)
    odd = shared + 1e-9 * shared * opposite < usual[patch[own]]
    most = 0.05 if seam.surface.dimension == 2 else 0.7
    return np.bincount(own[odd], areas[odd], len(phase)) > most * seam.surface.areas


def _require_no_islands(mesh: MeshData, seam: Seam, *, is_porous: bool) -> None:
    """Refuse a mesh in several pieces, unless they are networks that run on without end, with pores between them."""
    piece, is_joined = components(len(mesh.cells), *seam.surface.neighbours), seam.joined[seam.pairs].any(axis=0)
    steps = np.rint(seam.shifts[is_joined] @ np.linalg.inv(seam.periods)).astype(int)
    group, endless = join_pieces(piece.max() + 1, piece[seam.surface.cells[seam.pairs[:, is_joined]]].T, steps)
    sizes = np.bincount(group[piece], minlength=len(group))
    if np.count_nonzero(sizes) > 1 and len(loose := np.flatnonzero((sizes > 0) & ~(endless.any(axis=1) & is_porous))):
        island = np.flatnonzero(group[piece] == loose[sizes[loose].argmin()])
        raise InputError(
            f"the cell is in {np.count_nonzero(sizes)} pieces: a loose island of {len(island)} elements lies at "
            f"{show_point(mesh.points[mesh.cells[island[0]]].mean(axis=0))}. Remove it, join it to its neighbours "
            "through shared nodes, or fill the pores with a soft material."
        )
