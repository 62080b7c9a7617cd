"""Lumped unknowns, integrals and boundary values, which tie all the cells together."""
