"""The reduction of a cell problem to a law with few internal variables, and the recovery of the fine scale."""
