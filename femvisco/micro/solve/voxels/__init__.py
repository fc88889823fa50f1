"""The matrix-free solver for the cell of an image.

The elements are the same as in the meshed cell: a trilinear hexahedron for each voxel. Conjugate gradients need only
the product of the stiffness with a vector, which is summed voxel by voxel. The preconditioner is the inverse stiffness
of the same grid filled with one material, and is applied with the fast Fourier transform. The number of iterations then
depends on the contrast between the phases, and not on the size of the grid (Leuschner and Fritzen, Comput. Mech. 62
(2018) 359-392; Ladecký et al., Appl. Math. Comput. 446 (2023) 127835).
"""
