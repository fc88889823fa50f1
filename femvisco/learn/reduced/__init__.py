"""Reduced cells: reduced-order models that are built from a few solves of the full cell, until they pass the tests."""
