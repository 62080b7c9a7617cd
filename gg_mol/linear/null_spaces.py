"""The constraints that a singular mass matrix makes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gg_mol import limits
from gg_mol.errors import InputError

_SINGULAR = 1e-12  # a pivot or a singular value, once each row and column has the size 1


class Constraints(NamedTuple):
    """The null spaces of a mass matrix, as columns.

    The constraints are ``equations.T @ rhs = 0``, and the state may move along `unknowns` to meet
    them.
    """

    equations: sparse.csc_array
    unknowns: sparse.csc_array


def constraints_of(mass: sparse.csc_array) -> Constraints:
    """Find the null spaces: empty rows and columns if those are all, and otherwise by an SVD."""
    size, identity = mass.shape[0], sparse.eye_array(mass.shape[0], format="csc")
    rows = abs(mass).max(axis=1).toarray().ravel()
    by_row = sparse.diags_array(1 / np.where(rows > 0, rows, 1))
    columns = abs(by_row @ mass).max(axis=0).toarray().ravel()
    by_column = sparse.diags_array(1 / np.where(columns > 0, columns, 1))
    even = sparse.csc_array(by_row @ mass @ by_column)
    if _is_regular(even[rows > 0][:, columns > 0]):
        return Constraints(identity[:, rows == 0], identity[:, columns == 0])
    if size > limits.DENSE_UNKNOWNS:
        raise InputError(
            f"mass is singular in more than its empty rows and columns, which is allowed for up to "
            f"{limits.DENSE_UNKNOWNS:,} unknowns. Give each constraint a row of zeros"
        )
    left, values, right = np.linalg.svd(even.toarray())
    is_null = values < _SINGULAR
    return Constraints(
        sparse.csc_array(by_row @ left[:, is_null]), sparse.csc_array(by_column @ right[is_null].T)
    )


def _is_regular(matrix: sparse.csc_array) -> bool:
    from scipy.sparse.linalg import splu

    if matrix.shape[0] != matrix.shape[1]:
        return False
    if matrix.nnz == matrix.shape[0]:  # one entry in each row and column
        return True
    try:
        return bool(np.abs(splu(sparse.csc_array(matrix)).U.diagonal()).min() > _SINGULAR)
    except RuntimeError:  # SuperLU's word for a singular matrix
        return False
