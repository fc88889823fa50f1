"""The reduced cell: a linear part and groups of points, which hold the laws of the phases themselves."""
