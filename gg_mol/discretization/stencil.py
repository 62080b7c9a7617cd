"""What the finite-volume kernels share: the loop over the cells, face means and open ends.

Cell ``i`` works out the flux through its right face, shared with cell ``j``, and hands it on to the
next turn. The last cell is its own neighbour across a face of zero conductance, and open ends are
added apart.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import sympy as sp

from gg_mol.description.algebra import symbol
from gg_mol.description.boundary import SIDES
from gg_mol.discretization.equations import Diffusion, Equations, coefficient, unknown
from gg_mol.discretization.source import Source

# For each side: the end cell, the cell next to it, and the offset from the first to the second.
END_CELLS = {"left": ("0", "min(1, last)", 1), "right": ("last", "max(last - 1, 0)", -1)}


class Stencil(Source):
    """The source of a kernel that takes ``table``, ``cells`` and the state ``y``."""

    def __init__(self, arguments: str, equations: Equations) -> None:
        super().__init__(arguments)
        self.equations, self.layout = equations, equations.layout
        self.moving = [d for d in equations.diffusion if d.diffusivity is not None]
        self.add("last = cells - 1")
        for diffusion in self.moving:
            name = f"harmonic{diffusion.field}"
            self.add(f"{name} = table[{self.layout.header[name]}] > 0.0")

    def cell(self, name: str, index: str) -> str:
        """Return the code of a cell's number in a column of the table."""
        return f"table[{len(self.layout.header)} + {self.layout.column[name]}*cells + {index}]"

    def at(self, field: int, index: str) -> str:
        """Return the code of the position of a cell's field in the state."""
        return f"{self.equations.fields}*{index} + {field}"

    def load(self, index: str) -> dict[str, str]:
        """Read a cell's fields, and return the code that each symbol stands for there."""
        equations = self.equations
        code = {f"c{k}": self.cell(f"c{k}", index) for k in range(equations.cell_coefficients)}
        for field in range(equations.fields):
            code[f"y{field}"] = f"y{field}_{index}"
            self.add(f"y{field}_{index} = y[{self.at(field, index)}]")
        return code

    @contextmanager
    def each_cell(
        self, start: str = "0", stop: str = "cells"
    ) -> Iterator[tuple[dict[str, str], dict[str, str]]]:
        """Loop over cells, with the code of the symbols in cell i and in cell j."""
        # The last cell has a turn of its own, so that the loop over the others can use SIMD.
        inner = f"for i in range(last if turn else {start}, {stop} if turn else min({stop}, last))"
        with self.block("for turn in range(2)"), self.block(inner):
            self.add("j = i + 1 - turn")
            yield self.load("i"), self.load("j")

    def conductance(self, diffusion: Diffusion, slopes: bool = False) -> None:
        """Set k{f} from d{f}_i and d{f}_j, and with `slopes` its derivatives by those two."""
        f = diffusion.field
        geometric = self.cell(f"conductance{f}", "i")
        if diffusion.diffusivity is None:
            self.add(f"k{f} = {geometric}")
            return
        self.add(f"share = {self.cell('share', 'i')}")
        with self.block(f"if not harmonic{f}"):
            self.add(f"mean = share*d{f}_i + (1.0 - share)*d{f}_j")
            self.add(*["by_i = share", "by_j = 1.0 - share"] * slopes)
        with self.block(f"elif d{f}_i <= 0.0 or d{f}_j <= 0.0"):
            self.add("mean = 0.0", *["by_i = by_j = 0.0"] * slopes)
        with self.block("else"):
            self.add(f"ratio = d{f}_j/(share*d{f}_j + (1.0 - share)*d{f}_i)")
            self.add(f"mean = d{f}_i*ratio")
            if slopes:
                self.add(f"other = d{f}_i/(share*d{f}_j + (1.0 - share)*d{f}_i)")
                self.add("by_i = share*ratio*ratio", "by_j = (1.0 - share)*other*other")
        self.add(f"k{f} = {geometric}*mean")
        if slopes:
            self.add(f"k{f}_by_i = {geometric}*by_i", f"k{f}_by_j = {geometric}*by_j")

    def diffusivities(self, index: str, code: dict[str, str]) -> None:
        """Set d{f}_{index} for the diffusivities that move."""
        self.assign({f"d{d.field}_{index}": d.diffusivity for d in self.moving}, code)

    def open_ends(self, side: str) -> list[Diffusion]:
        """Return the fields that can cross one end."""
        return [d for d in self.equations.diffusion if d.ends[SIDES.index(side)] is not None]

    def load_end(self, side: str) -> tuple[dict[str, str], dict[str, str]]:
        """Read the end cell ``e`` and its neighbour ``n``."""
        end, neighbour, _ = END_CELLS[side]
        self.add(f"e = {end}", f"n = {neighbour}")
        return self.load("e"), self.load("n")

    def end_code(self, end: dict[str, str], neighbour: dict[str, str]) -> dict[str, str]:
        """Return the code of the symbols that `end_terms` uses."""
        header = {name: f"table[{index}]" for name, index in self.layout.header.items()}
        return header | end | {f"{name}_next": code for name, code in neighbour.items()}

    def end_terms(self, diffusion: Diffusion, side: str) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """Return gate, g and a, where the inflow through an open end is gate (g - a y)."""
        equations = self.equations
        at_end = {
            coefficient(k): symbol(f"c{k}_{side}") for k in range(len(equations.coefficients))
        }

        def terms(d: Diffusion) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
            g = d.ends[SIDES.index(side)].xreplace(at_end)  # type: ignore[union-attr]
            return g, symbol(f"a{d.field}_{side}"), symbol(f"pull{d.field}_{side}")

        g, a, pull = terms(diffusion)
        gate = symbol(f"gate{diffusion.field}_{side}")
        if diffusion.diffusivity is None:
            return gate, g, a
        state = {}
        for field in set(range(equations.fields)) - {d.field for d in equations.diffusion}:
            y = unknown(field)  # no condition holds for it, so it is extrapolated
            state[y] = y + symbol(f"reach_{side}") * (y - symbol(f"y{field}_next"))
        for other in self.open_ends(side):
            y, (other_g, other_a, other_pull) = unknown(other.field), terms(other)
            state[y] = y + other_pull * (other_g - other_a * y)
        # A given gradient needs the diffusivity at the end itself. A given value takes its mean
        # over the half cell, which stays open when it vanishes at the end.
        inner = a * pull / 2
        outer = diffusion.diffusivity.xreplace(at_end | state)
        return gate * ((1 - inner) * outer + inner * diffusion.diffusivity), g, a

    def inflow(self, diffusion: Diffusion, side: str) -> sp.Expr:
        """Return what enters through an open end in unit time."""
        gate, g, a = self.end_terms(diffusion, side)
        return gate * (g - a * unknown(diffusion.field))
