"""The benchmark problems, with right-hand sides written and compiled by hand for the peers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

import gg_mol as gg
from validation.bench import problems

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Case:
    """A problem, its right-hand side ``rhs(t, y, out)``, and its Jacobian's half-bandwidths.

    Periodic ends have no narrow band: there they are None.
    """

    name: str
    problem: gg.Problem
    rhs: Callable[[float, Array, Array], None]
    lower: int | None = None
    upper: int | None = None

    def derivative(self, t: float, y: Array) -> Array:
        """Return the right-hand side as a new array."""
        out = np.empty_like(y)
        self.rhs(t, y, out)
        return out


@numba.njit(fastmath={"contract"})
def _tumour(y: Array, out: Array, acid: Array, d: float, r: float, D: float, c: float) -> None:
    into_v = into_w = 0.0
    for i in range(len(acid)):
        u, v, w = y[3 * i], y[3 * i + 1], y[3 * i + 2]
        out_v = out_w = 0.0
        if i + 1 < len(acid):
            out_v = D * (1 - 0.5 * (u + y[3 * i + 3])) * (y[3 * i + 4] - v)
            out_w = acid[i] * (y[3 * i + 5] - w)
        out[3 * i] = u * (1 - u - d * w)
        out[3 * i + 1] = r * v * (1 - v) + out_v - into_v
        out[3 * i + 2] = c * (v - w) + out_w - into_w
        into_v, into_w = out_v, out_w


def acid_conductances(problem: gg.Problem) -> Array:
    """Return A/h^2 at each inner face."""
    cells = problem.model.parameters["A"].averages(problem.mesh)
    return (cells[1:] + cells[:-1]) / 2 * problem.mesh.cells**2


def tumour(name: str, cells: int) -> Case:
    """Return a built-in Gatenby-Gawlinski case."""
    problem = problems.tumour(name, cells)
    d, r, D, c = (problem.model.parameters[key] for key in "drDc")
    acid, spread = np.append(acid_conductances(problem), 0), D * cells**2
    return Case(name, problem, lambda t, y, out: _tumour(y, out, acid, d, r, spread, c), 4, 3)


@numba.njit(fastmath={"contract"})
def _brusselator(y: Array, out: Array, is_ring: bool) -> None:
    cells = len(y) // 2
    k = 0.02 * cells**2
    into_u, into_v = 2 * (y[0] - 1), 2 * (y[1] - 3)
    if is_ring:
        into_u, into_v = y[0] - y[-2], y[1] - y[-1]
    for i in range(cells):
        u, v = y[2 * i], y[2 * i + 1]
        if i + 1 < cells:
            out_u, out_v = y[2 * i + 2] - u, y[2 * i + 3] - v
        elif is_ring:
            out_u, out_v = y[0] - u, y[1] - v
        else:
            out_u, out_v = 2 * (1 - u), 2 * (3 - v)
        out[2 * i] = 1 + u * u * v - 4 * u + k * (out_u - into_u)
        out[2 * i + 1] = 3 * u - u * u * v + k * (out_v - into_v)
        into_u, into_v = out_u, out_v


def brusselator(cells: int) -> Case:
    """Return the Brusselator."""
    problem = problems.brusselator(cells)
    return Case("Brusselator", problem, lambda t, y, out: _brusselator(y, out, False), 2, 2)


def ring(cells: int) -> Case:
    """Return the Brusselator with periodic boundaries."""
    problem = problems.ring(cells)
    return Case("Brusselator, periodic", problem, lambda t, y, out: _brusselator(y, out, True))


@numba.njit(fastmath={"contract"})
def _chemotaxis(y: Array, out: Array, chi: float) -> None:
    cells = len(y) // 2
    k, into_n, into_c = (cells / 20) ** 2, 0.0, 0.0
    for i in range(cells):
        n, c = y[2 * i], y[2 * i + 1]
        out_n = out_c = 0.0
        if i + 1 < cells:
            out_c = c - y[2 * i + 3]
            peclet = -chi * out_c
            fitted = peclet / np.expm1(peclet) if peclet else 1.0
            out_n = fitted * (n - y[2 * i + 2]) + peclet * n
        out[2 * i] = n * (1 - n) + k * (into_n - out_n)
        out[2 * i + 1] = n - c + k * (into_c - out_c)
        into_n, into_c = out_n, out_c


def chemotaxis(cells: int, chi: float) -> Case:
    """Return the chemotaxis model, with Scharfetter and Gummel's flux."""
    name, problem = f"Chemotaxis, chi = {chi:g}", problems.chemotaxis(cells, chi)
    return Case(name, problem, lambda t, y, out: _chemotaxis(y, out, chi), 2, 3)


@numba.njit(fastmath={"contract"})
def _burgers(t: float, u: Array, out: Array, e: float) -> None:
    cells = len(u)
    left = 0.5 - 0.5 * np.tanh((-t / 2 - 0.25) / (4 * e))
    right = 0.5 - 0.5 * np.tanh((0.75 - t / 2) / (4 * e))
    into = left**2 / 2 - 2 * e * cells * (u[0] - left)
    for i in range(cells):
        if i + 1 < cells:
            flux = (u[i] + u[i + 1]) ** 2 / 8 - e * cells * (u[i + 1] - u[i])
        else:
            flux = right**2 / 2 - 2 * e * cells * (right - u[i])
        out[i], into = cells * (into - flux), flux


def burgers(viscosity: float, cells: int) -> Case:
    """Return Burgers' front on equal cells."""
    problem = problems.burgers(viscosity, gg.Mesh.uniform(0, 1, cells))
    return Case("Burgers", problem, lambda t, y, out: _burgers(t, y, out, viscosity), 1, 1)
