"""CHOLMOD for symmetric matrices, through scikit-sparse 0.4 or 0.5."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.linear.arrays.lu import field_couplings, scaled, with_entries
from gg_mol.linear.solver import Solver, direct

_INSTALL = (
    'sudo apt-get install libsuitesparse-dev && pip install ".[cholmod]" (for scikit-sparse 0.5, '
    'with SuiteSparse 7.4 or later: pip install ".[cholmod7]")'
)
_SYMMETRIC = 1e-12  # relative


class Cholesky:
    """Factors one matrix after another, and analyses a pattern only when it is new."""

    def __init__(self) -> None:
        self._cholmod = checks.optional_module(
            "sksparse.cholmod", "linear_solver='cholmod'", _INSTALL
        )
        self._pattern: tuple[bytes, bytes] | None = None
        self._analysed: Any = None  # of a package that has no types

    def factorize(self, matrix: sparse.csc_array, weights: Array) -> Solver:
        """Return the solver of a matrix that is symmetric once its rows are times the `weights`.

        It fails if that is not positive definite.
        """
        weighted = with_entries(matrix, entries := matrix.data * weights[matrix.indices])
        if not np.isfinite(entries).all():
            return direct(None)
        excess = abs(weighted - weighted.T) - _SYMMETRIC * abs(weighted + weighted.T)
        if entries.dtype.kind == "c" or (excess.data > 0).any():  # CHOLMOD would read only half
            raise InputError(
                "linear_solver='cholmod' needs real, symmetric systems, as 'paper-imex' has them, "
                "or an IMEX method with linear diffusion. These are not symmetric; use "
                "'multigrid' or 'superlu'"
            )
        try:
            solve = self._factored(weighted)
        except self._cholmod.CholmodNotPositiveDefiniteError:
            return direct(None)
        return direct(lambda b: solve(weights * b))

    def _factored(self, matrix: sparse.csc_array) -> Callable[[Array], Array]:
        cholmod, pattern = self._cholmod, (matrix.indptr.tobytes(), matrix.indices.tobytes())
        is_new, self._pattern = pattern != self._pattern, pattern
        if not hasattr(cholmod, "CholeskyFactor"):
            matrix = sparse.csc_matrix(matrix)
            self._analysed = cholmod.analyze(matrix) if is_new else self._analysed
            return self._analysed.cholesky(matrix)
        self._analysed = cholmod.CholeskyFactor(matrix, lower=True) if is_new else self._analysed
        (factor := self._analysed.copy()).factorize(matrix)
        return factor.solve


def symmetrizing_weights(matrix: sparse.csc_array, weights: Array) -> Array:
    """Scale the rows' weights, by cell and field, to make the fields' couplings symmetric."""
    if (fields := weights.shape[1]) < 2:
        return weights
    couplings = field_couplings(scaled(matrix, 1 / weights.ravel(), np.ones(weights.size)), fields)
    if not np.isfinite(couplings).all():
        return weights
    is_mutual = (couplings > 0) & (couplings.T > 0)
    logs = np.log(np.where(is_mutual, couplings, 1))
    laplacian = np.diag(is_mutual.sum(axis=1)) - 1.0 * is_mutual
    return weights * np.exp(np.linalg.lstsq(laplacian, (logs.T - logs).sum(axis=1))[0])
