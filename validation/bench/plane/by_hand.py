"""The case `round-periodic` in Numba, field after field, with a multigrid for its acid.

It does not import gg_mol, so that the Python of PETSc can use it.
"""

from __future__ import annotations

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]
END, DAMAGE, CLEARANCE, MOTILITY = 20.0, 20.0, 70.0, 4e-5
ATOL_PER_RTOL = 1e-3
compiled = numba.njit(fastmath=True, error_model="numpy")


def conductances(medium: Array) -> tuple[Array, Array]:
    """Return those of the faces along x and along y, by the arithmetic mean; 0 at the walls."""
    cells = len(medium)
    along_x = np.pad(medium[1:] + medium[:-1], ((1, 1), (0, 0))) * cells**2 / 2
    return along_x, np.pad(medium[:, 1:] + medium[:, :-1], ((0, 0), (1, 1))) * cells**2 / 2


@compiled
def rates(state: Array, along_x: Array, along_y: Array, out: Array) -> None:
    """Fill `out` with the right-hand side."""
    n = len(along_y)
    y, f, motility = state.reshape(3, n, n), out.reshape(3, n, n), MOTILITY * n * n
    u, v, w = y[0], y[1], y[2]
    for i in range(n):
        a, b = max(i - 1, 0), min(i + 1, n - 1)
        for j in range(n):
            c, d = max(j - 1, 0), min(j + 1, n - 1)
            free, own, acid = 1 - u[i, j] / 2, v[i, j], w[i, j]
            f[0, i, j] = u[i, j] * (1 - u[i, j] - DAMAGE * acid)
            f[1, i, j] = own * (1 - own) + motility * (
                (free - u[a, j] / 2) * (v[a, j] - own)
                + (free - u[b, j] / 2) * (v[b, j] - own)
                + (free - u[i, c] / 2) * (v[i, c] - own)
                + (free - u[i, d] / 2) * (v[i, d] - own)
            )
            f[2, i, j] = (
                CLEARANCE * (own - acid)
                + along_x[i, j] * (w[a, j] - acid)
                + along_x[i + 1, j] * (w[b, j] - acid)
                + along_y[i, j] * (w[i, c] - acid)
                + along_y[i, j + 1] * (w[i, d] - acid)
            )


@compiled
def _entries(
    state: Array, along_x: Array, along_y: Array, shift: float, out: Array, at: Array
) -> None:
    """Add each entry of ``shift - J`` to its place `at` in `out`. Without places, list them."""
    n = len(along_y)
    size, motility, count = n * n, MOTILITY * n * n, 0
    out[:] = 0
    for i in range(n):
        for j in range(n):
            p = i * n + j
            u, v, w = state[p], state[size + p], state[2 * size + p]
            for side in range(5):
                if side == 4:
                    found = (
                        (0, 0, p, shift - 1 + 2 * u + DAMAGE * w),
                        (0, 2, p, DAMAGE * u),
                        (1, 1, p, shift - 1 + 2 * v),
                        (2, 1, p, -CLEARANCE),
                        (2, 2, p, shift + CLEARANCE),
                        (2, 2, p, 0.0),
                    )
                else:
                    a, b = i + (side == 1) - (side == 0), j + (side == 3) - (side == 2)
                    q = min(max(a, 0), n - 1) * n + min(max(b, 0), n - 1)
                    acid = along_x[i + side, j] if side < 2 else along_y[i, j + side - 2]
                    tumour, slope = (
                        motility * (1 - (u + state[q]) / 2),
                        motility * (state[size + q] - v) / 2,
                    )
                    found = (
                        (1, 1, p, tumour),
                        (1, 1, q, -tumour),
                        (1, 0, p, slope),
                        (1, 0, q, slope),
                        (2, 2, p, acid),
                        (2, 2, q, -acid),
                    )
                for f, g, other, entry in found:
                    if len(at):
                        out[at[count]] += entry
                    else:
                        out[count] = (f * size + p) * 3 * size + g * size + other
                    count += 1


class Matrix:
    """``shift - J`` in compressed rows, which `fill` writes in place."""

    def __init__(self, start: Array, faces: tuple[Array, Array]) -> None:
        self._faces, keys = faces, np.empty(10 * len(start))
        _entries(start, *faces, 0.0, keys, np.empty(0, np.int64))
        keys, self._places = np.unique(keys.astype(np.int64), return_inverse=True)
        self.rows = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, len(start))))

    def fill(self, state: Array, shift: float) -> None:
        """Take it at a state."""
        _entries(state, *self._faces, shift, self.rows.data, self._places)


@compiled
def _sweep(x: Array, b: Array, along_x: Array, along_y: Array, inverse: Array) -> None:
    n = len(b)
    for colour in range(2):
        for i in range(n):
            for j in range((i + colour) % 2, n, 2):
                x[i + 1, j + 1] = inverse[i, j] * (
                    b[i, j]
                    + along_x[i, j] * x[i, j + 1]
                    + along_x[i + 1, j] * x[i + 2, j + 1]
                    + along_y[i, j] * x[i + 1, j]
                    + along_y[i, j + 1] * x[i + 1, j + 2]
                )


@compiled
def _restricted(x: Array, b: Array, along_x: Array, along_y: Array, inverse: Array) -> Array:
    n = len(b)
    coarse = np.zeros((n // 2, n // 2))
    for i in range(n):
        for j in range(i % 2, n, 2):  # the black cells have no residual
            coarse[i // 2, j // 2] += 0.25 * (
                b[i, j]
                - x[i + 1, j + 1] / inverse[i, j]
                + along_x[i, j] * x[i, j + 1]
                + along_x[i + 1, j] * x[i + 2, j + 1]
                + along_y[i, j] * x[i + 1, j]
                + along_y[i, j + 1] * x[i + 1, j + 2]
            )
    return coarse


@compiled
def _prolong(coarse: Array, x: Array) -> None:
    for i in range(len(x) - 2):
        for j in range(len(x) - 2):
            x[i + 1, j + 1] += coarse[i // 2 + 1, j // 2 + 1]


class Multigrid:
    """V-cycles for ``shift - div(A grad)``, on a grid whose side is a power of two."""

    def __init__(self, along_x: Array, along_y: Array) -> None:
        self._faces = [(along_x, along_y)]
        while len(along_y) > 4:
            along_x = (along_x[::2, ::2] + along_x[::2, 1::2]) / 8
            along_y = (along_y[::2, ::2] + along_y[1::2, ::2]) / 8
            self._faces.append((along_x, along_y))
        self._sums = [a[1:] + a[:-1] + b[:, 1:] + b[:, :-1] for a, b in self._faces]

    def prepare(self, shift: float) -> None:
        """Set the shift."""
        self._levels = [(*f, 1 / (shift + s)) for f, s in zip(self._faces, self._sums, strict=True)]

    def cycle(self, b: Array, depth: int = 0) -> Array:
        """Return about the solution, with a rim of zeros."""
        x, level = np.zeros((len(b) + 2,) * 2), self._levels[depth]
        _sweep(x, b, *level)
        if depth + 1 < len(self._levels):
            _prolong(self.cycle(_restricted(x, b, *level), depth + 1), x)
        _sweep(x, b, *level)
        return x
