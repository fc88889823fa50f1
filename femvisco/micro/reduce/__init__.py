"""From the cell problem to a law with few internal variables, and from that law back to the fine scale."""
