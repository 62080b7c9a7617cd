"""CHOLMOD for symmetric tridiagonal matrices, through scikit-sparse 0.4 or 0.5."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.linear.solver import Solver, direct

_INSTALL = (
    'sudo apt-get install libsuitesparse-dev && pip install ".[cholmod]" (for scikit-sparse 0.5, '
    'with SuiteSparse 7.4 or later: pip install ".[cholmod7]")'
)


class TridiagonalCholesky:
    """Analyses the pattern of a `size` by `size` matrix once, and then solves with any values."""

    def __init__(self, size: int) -> None:
        cholmod = checks.optional_module("sksparse.cholmod", "linear_solver='cholmod'", _INSTALL)
        self._refusal = cholmod.CholmodNotPositiveDefiniteError
        lower = sparse.diags_array([np.ones(size), np.ones(size - 1)], offsets=[0, -1])
        if hasattr(cholmod, "CholeskyFactor"):
            self._matrix = sparse.csc_array(lower)
            factor = cholmod.CholeskyFactor(self._matrix, lower=True)
            self._factorize, self._solve = factor.factorize, factor.solve
        else:
            self._matrix = sparse.csc_matrix(lower)
            factor = cholmod.analyze(self._matrix)
            self._factorize, self._solve = factor.cholesky_inplace, factor

    def factorize(self, diagonal: Array, beside: Array) -> Solver:
        """Return the solver of the matrix with this diagonal, and these entries beside it.

        It fails if the matrix is not positive definite, and lasts until the next one is made.
        """
        self._matrix.data[0::2], self._matrix.data[1::2] = diagonal, beside
        try:
            self._factorize(self._matrix)
        except self._refusal:
            return direct(None)
        return direct(self._solve)
