"""Discretize: from a Problem to a system of ODEs, with compiled kernels."""
