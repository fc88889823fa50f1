"""The cell problem, solved in full: in layers, or on a mesh."""
