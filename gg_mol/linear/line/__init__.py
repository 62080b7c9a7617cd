"""Compiled direct solvers for the block-tridiagonal matrices of one dimension."""
