"""The outermost eigenvalues of a Jacobian, and the null spaces of a mass matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol import limits
from gg_mol.checks import Array, Spectrum
from gg_mol.errors import InputError

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear.arrays.bordered import Matrix

_SINGULAR = 1e-12  # a pivot or a singular value, once each row and column has the size 1


class Modes(NamedTuple):
    """Ritz values of a matrix, their residuals, and the size of a vector's part in each mode."""

    rates: Spectrum
    residuals: Array
    shapes: tuple[Spectrum, Array]  # the eigenvectors in a basis, and that basis
    shares: Array


def modes_of(matrix: Matrix, scale: Array, vector: Array, depth: int) -> Modes:
    """Take some steps of Arnoldi's method from `vector`, with the unknowns in units of `scale`."""
    depth, length = min(depth, vector.size), np.linalg.norm(vector)
    basis, hessenberg = (np.zeros((depth + 1, n), vector.dtype) for n in (vector.size, depth))
    basis[0] = vector / length
    for k in range(depth):
        new = matrix @ (scale * basis[k]) / scale
        for _ in range(2):  # once more, against round-off
            hessenberg[: k + 1, k] += (parts := (basis[: k + 1] @ new.conj()).conj())
            new -= parts @ basis[: k + 1]
        hessenberg[k + 1, k] = np.linalg.norm(new)
        if not abs(hessenberg[k + 1, k]) > 1e-10 * np.abs(hessenberg).max():
            break
        basis[k + 1] = new / hessenberg[k + 1, k]
    rates, vectors = np.linalg.eig(hessenberg[: k + 1, : k + 1])
    shares = length * np.abs(np.linalg.pinv(vectors)[:, 0])
    residuals = np.abs(hessenberg[k + 1, k] * vectors[-1])
    return Modes(rates, residuals, (vectors, basis[: k + 1]), shares)


class Constraints(NamedTuple):
    """The null spaces of a mass matrix, as columns.

    The constraints are ``equations.T @ rhs = 0``, and the state may move along `unknowns` to meet
    them.
    """

    equations: sparse.csc_array
    unknowns: sparse.csc_array


def constraints_of(mass: sparse.csc_array) -> Constraints:
    """Find the null spaces: empty rows and columns if those are all, and otherwise by an SVD."""
    from scipy import sparse

    size, identity = mass.shape[0], sparse.eye_array(mass.shape[0], format="csc")
    rows = abs(mass).max(axis=1).toarray().ravel()
    by_row = sparse.diags_array(1 / np.where(rows > 0, rows, 1))
    columns = abs(by_row @ mass).max(axis=0).toarray().ravel()
    by_column = sparse.diags_array(1 / np.where(columns > 0, columns, 1))
    scaled = sparse.csc_array(by_row @ mass @ by_column)
    if _is_regular(scaled[rows > 0][:, columns > 0]):
        return Constraints(identity[:, rows == 0], identity[:, columns == 0])
    if size > limits.DENSE_UNKNOWNS:
        raise InputError(
            f"mass is singular in more than its empty rows and columns, which is allowed for up to "
            f"{limits.DENSE_UNKNOWNS:,} unknowns. Give each constraint a row of zeros"
        )
    left, values, right = np.linalg.svd(scaled.toarray())
    is_null = values < _SINGULAR
    equations, unknowns = by_row @ left[:, is_null], by_column @ right[is_null].T
    return Constraints(sparse.csc_array(equations), sparse.csc_array(unknowns))


def _is_regular(matrix: sparse.csc_array) -> bool:
    from scipy.sparse.linalg import splu

    if matrix.shape[0] != matrix.shape[1]:
        return False
    if matrix.nnz == matrix.shape[0]:  # one entry in each row and column
        return True
    try:
        return bool(np.abs(splu(matrix.tocsc()).U.diagonal()).min() > _SINGULAR)
    except RuntimeError:  # SuperLU's word for a singular matrix
        return False
