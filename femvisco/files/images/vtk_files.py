"""Images in VTK's XML and legacy formats."""

from pathlib import Path

import numpy as np
from vtkmodules import vtkIOXML

from femvisco.console import echo, warn
from femvisco.errors import InputError
from femvisco.files.images.scans import Scan, choose_dataset
from femvisco.files.vtk_datasets import read_vtk_dataset, scalar_arrays


def read_vtk_image(path: Path, dataset: str | None) -> Scan:
    """Read an image. It has a voxel for each cell, or for each point if the array is point data."""
    image = read_vtk_dataset(path, vtkIOXML.vtkXMLImageDataReader)
    if not image.IsA("vtkImageData"):
        raise InputError("it holds a mesh and not an image. Name it with the key mesh.")
    points = np.array(image.GetDimensions())
    arrays = {}
    for kind, data, shape in (("point", image.GetPointData(), points), ("cell", image.GetCellData(), points - 1)):
        shape = np.maximum(shape, 1)
        for name, values in scalar_arrays(data, shape.prod()).items():
            arrays[f"{kind}/{name}"] = values.reshape(shape[::-1]).T
    kind, _, name = (chosen := choose_dataset(list(arrays), dataset)).partition("/")
    dimension, spacing = 3 if points[2] > 1 else 2, np.array(image.GetSpacing())
    if not image.GetDirectionMatrix().IsIdentity() or (spacing < 0).any():
        warn(f"{path.name}: the image is rotated or mirrored. This is ignored: x, y and z follow its grid.")
    echo(f'{path.name}: the array "{name}" was read, with a voxel for each {kind}.')
    return Scan(arrays[chosen] if dimension == 3 else arrays[chosen][:, :, 0], np.abs(spacing[:dimension]))
