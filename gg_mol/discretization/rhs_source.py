"""Source of the kernels for the right-hand side and its Jacobian."""

from __future__ import annotations

import sympy as sp

from gg_mol.description.algebra import T, derivative, symbol
from gg_mol.description.boundary import SIDES
from gg_mol.discretization.equations import Diffusion, Equations, unknown
from gg_mol.discretization.stencil import END_CELLS, Stencil


def rhs_source(equations: Equations) -> str:
    """Write the kernel that adds the right-hand side of the cells ``start:stop`` to ``out``.

    Cell ``stop`` gets the flux through its left face too, so that ranges can follow each other.
    """
    s = Stencil("t, table, cells, y, out, start, stop", equations)
    s.add(*(f"before{d.field} = 0.0" for d in equations.diffusion))
    with s.each_cell("start", "stop") as (here, there):
        s.assign({f"rate{f}": term for f, term in enumerate(equations.reaction)}, here)
        s.diffusivities("i", here)
        s.diffusivities("j", there)
        for diffusion in equations.diffusion:
            f = diffusion.field
            s.conductance(diffusion)
            s.add(f"flux = k{f}*(y{f}_j - y{f}_i)")
            s.add(f"rate{f} += (flux - before{f})*{s.cell('per_volume', 'i')}", f"before{f} = flux")
        s.add(*(f"out[{s.at(f, 'i')}] += rate{f}" for f in range(equations.fields)))
    s.add("i = min(stop, last)")  # after the last cell, the flux is zero
    for f in (diffusion.field for diffusion in equations.diffusion):
        s.add(f"out[{s.at(f, 'i')}] -= before{f}*{s.cell('per_volume', 'i')}")
    for side in filter(s.open_ends, SIDES):
        with s.block("if start == 0" if side == "left" else "if stop == cells"):
            code = s.end_code(*s.load_end(side))
            for diffusion in s.open_ends(side):
                s.assign({"inflow": s.inflow(diffusion, side)}, code)
                s.add(f"out[{s.at(diffusion.field, 'e')}] += inflow*{s.cell('per_volume', 'e')}")
    s.add("return 0.0")
    return str(s)


def jacobian_source(equations: Equations) -> str:
    """Write the kernel that fills ``jacobian`` with a run of cells for each entry, and ``dfdt``."""
    s = Stencil("t, table, cells, y, jacobian, dfdt", equations)
    timed = not equations.is_autonomous

    def target(offset: int, f: int, by: sp.Symbol, index: str) -> str:
        if by == T:
            return f"dfdt[{s.at(f, index)}]"
        position = equations.entries.index((offset, f, int(by.name[1:])))
        return f"jacobian[{position}*cells + {index}]"

    def flux_variables(diffusion: Diffusion) -> list[sp.Symbol]:
        return [*map(unknown, equations.flux_fields(diffusion)), *[T] * timed]

    own = [(f, unknown(g)) for offset, f, g in equations.entries if offset == 0]
    own += [(f, T) for f in range(equations.fields) if timed]
    for diffusion in equations.diffusion:
        for by in flux_variables(diffusion):
            s.add(f"before{diffusion.field}_{by}_i = before{diffusion.field}_{by}_j = 0.0")
    with s.each_cell() as (here, there):
        s.add(f"per_volume = {s.cell('per_volume', 'i')}")
        s.assign({f"own{f}_{by}": derivative(equations.reaction[f], by) for f, by in own}, here)
        for diffusion in equations.diffusion:
            f = diffusion.field
            _flux_slopes(s, diffusion, flux_variables(diffusion), {"i": here, "j": there})
            for by in flux_variables(diffusion):
                flux, before = f"flux{f}_{by}", f"before{f}_{by}"
                if by == T:
                    s.add(f"own{f}_t += ({flux}_i + {flux}_j - {before}_i - {before}_j)*per_volume")
                else:
                    s.add(f"{target(-1, f, by, 'i')} = -{before}_i*per_volume")
                    s.add(f"own{f}_{by} += ({flux}_i - {before}_j)*per_volume")
                    s.add(f"{target(1, f, by, 'i')} = {flux}_j*per_volume")
                s.add(f"{before}_i = {flux}_i", f"{before}_j = {flux}_j")
        s.add(*(f"{target(0, f, by, 'i')} = own{f}_{by}" for f, by in own))
    for side in filter(s.open_ends, SIDES):
        code = s.end_code(*s.load_end(side))
        for diffusion in s.open_ends(side):
            inflow, slopes = s.inflow(diffusion, side), {}
            for by in flux_variables(diffusion):
                slopes[target(0, diffusion.field, by, "e")] = derivative(inflow, by)
                if inflow.has(beside := symbol(f"{by}_next")):
                    place = target(END_CELLS[side][2], diffusion.field, by, "e")
                    slopes[place] = derivative(inflow, beside)
            s.assign({f"slope{k}": slope for k, slope in enumerate(slopes.values())}, code)
            per_volume = s.cell("per_volume", "e")
            s.add(*(f"{place} += slope{k}*{per_volume}" for k, place in enumerate(slopes)))
    s.add("return 0.0")
    return str(s)


def _flux_slopes(
    s: Stencil, diffusion: Diffusion, variables: list[sp.Symbol], cells: dict[str, dict[str, str]]
) -> None:
    """Set flux{f}_{variable}_{cell}: the derivatives of k (y_j - y_i) by each cell's values."""
    f, value = diffusion.field, diffusion.diffusivity
    slopes = {by: derivative(value, by) for by in variables if value is not None and value.has(by)}
    if value is not None:
        for index, code in cells.items():
            terms = {f"d{f}_{by}_{index}": slope for by, slope in slopes.items()}
            s.assign({f"d{f}_{index}": value, **terms}, code)
    s.conductance(diffusion, slopes=True)
    for by in variables:
        for index, sign in (("i", "-"), ("j", "")):
            parts = [f"{sign}k{f}"] * (by == unknown(f))
            parts += [f"k{f}_by_{index}*d{f}_{by}_{index}*(y{f}_j - y{f}_i)"] * (by in slopes)
            s.add(f"flux{f}_{by}_{index} = {' + '.join(parts) or '0.0'}")
