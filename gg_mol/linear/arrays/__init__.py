"""Linear algebra on SciPy's sparse arrays, for the NumPy back end and the wrapped solvers."""
