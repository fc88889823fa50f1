"""Reduced cells with random arrays."""

from dataclasses import replace

import numpy as np

from femvisco.laws.interface import TrainingRange
from femvisco.laws.reduced.cell import Part, ReducedCell
from femvisco.laws.reduced.stored import cell_table
from femvisco.learn.archive import Learned, as_law
from femvisco.learn.reduced.module import reduced_module


def random_cell(laws, modes=5, points=3, lag=0.0):
    """It has a viscoelastic linear part, and some points for each law."""
    random, size = np.random.default_rng(2), laws[0].components
    count, parts = size + modes, []
    for number, law in enumerate(laws):
        strains = np.eye(size, count) + 0.3 * random.normal(size=(points, size, count))
        part = replace(Part.point(law, strains[0], lag), strains=strains, weights=random.uniform(0.1, 0.3, points))
        parts.append(replace(part, name=f"phase_{number}"))
    root, drive = random.normal(size=(count, count)) / count, 0.3 * random.normal(size=(2, count))
    parts[0] = replace(parts[0], spring=root @ root.T, drive=drive, rates=np.array([0.3, 4.0]))
    return ReducedCell(size, parts)


def as_learned(cell, reach=1.0):
    bounds = np.outer([-1, 1], np.ones(cell.components))
    return as_law(Learned(reduced_module(cell), cell_table(cell)), TrainingRange(reach * bounds, bounds))
