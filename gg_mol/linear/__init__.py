"""Linear solvers: block tridiagonal in compiled code, and banded, sparse or Cholesky in Python."""
