"""The dynamic stiffness at any s, and its projection on a subspace, for the harmonic and the modal analysis."""
