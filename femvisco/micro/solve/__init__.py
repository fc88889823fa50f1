"""Solvers for the full cell problem, in layers, on a mesh or on a grid of voxels."""
