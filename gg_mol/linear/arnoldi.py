"""Estimating the outermost eigenvalues of a large matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gg_mol.checks import Array, Spectrum

if TYPE_CHECKING:
    from gg_mol.linear.bordered import Matrix


class Modes(NamedTuple):
    """Estimates of a matrix's outermost eigenvalues, and the shares of a vector in them."""

    rates: Spectrum
    residuals: Array
    shapes: tuple[Spectrum, Array]  # the eigenvectors in a basis, and that basis
    shares: Array


def modes_of(matrix: Matrix, scale: Array, vector: Array, depth: int) -> Modes:
    """Take some steps of Arnoldi's method from `vector`, with the unknowns in units of `scale`."""
    depth, length = min(depth, vector.size), np.linalg.norm(vector)
    basis, small = (np.zeros((depth + 1, size), vector.dtype) for size in (vector.size, depth))
    basis[0] = vector / length
    for k in range(depth):
        new = matrix @ (scale * basis[k]) / scale
        for _ in range(2):  # once more, against round-off
            small[: k + 1, k] += (parts := (basis[: k + 1] @ new.conj()).conj())
            new -= parts @ basis[: k + 1]
        small[k + 1, k] = np.linalg.norm(new)
        if not abs(small[k + 1, k]) > 1e-10 * np.abs(small).max():
            break
        basis[k + 1] = new / small[k + 1, k]
    rates, vectors = np.linalg.eig(small[: k + 1, : k + 1])
    shares = length * np.abs(np.linalg.pinv(vectors)[:, 0])
    return Modes(rates, np.abs(small[k + 1, k] * vectors[-1]), (vectors, basis[: k + 1]), shares)
