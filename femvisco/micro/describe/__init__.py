"""Descriptions of microstructures, their meshes, and the tiling of a part with copies of a cell."""
