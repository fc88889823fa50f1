"""Laws that are a reduced cell: grown from a few solves of the full cell until they pass the engineer's tests."""
