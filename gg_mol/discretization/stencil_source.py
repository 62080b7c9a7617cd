"""Source of the finite-volume kernels: right-hand side, Jacobian and semi-implicit step.

Each is one loop over the cells. Cell ``i`` works out the flux through its right face, shared with
cell ``j``, and hands it on to the next turn. The last cell is its own neighbour across a face of
zero conductance, and open ends are added apart.
"""

from __future__ import annotations

import sympy as sp

from gg_mol.description.boundary import SIDES
from gg_mol.description.expressions import derivative
from gg_mol.description.parser import T, symbol
from gg_mol.discretization.equations import Diffusion, Equations, coefficient, unknown
from gg_mol.discretization.source import Source

# For each side: the end cell, the cell next to it, and the offset from the first to the second.
_END_CELLS = {"left": ("0", "min(1, last)", 1), "right": ("last", "max(last - 1, 0)", -1)}


class _Stencil(Source):
    def __init__(self, arguments: str, equations: Equations) -> None:
        super().__init__(arguments)
        self.equations, self.layout = equations, equations.layout
        self.moving = [d for d in equations.diffusion if d.diffusivity is not None]
        self.add("last = cells - 1")
        for diffusion in self.moving:
            name = f"harmonic{diffusion.field}"
            self.add(f"{name} = table[{self.layout.header[name]}] > 0.0")

    def cell(self, name: str, index: str) -> str:
        """Return the code of a number in a cell's row of the table."""
        start = len(self.layout.header) + self.layout.row[name]
        return f"table[{len(self.layout.row)}*{index} + {start}]"

    def at(self, field: int, index: str) -> str:
        """Return the code of the position of a cell's field in the state."""
        return f"{self.equations.fields}*{index} + {field}"

    def load(self, index: str, fields: list[int] | None = None) -> dict[str, str]:
        """Read a cell's fields, and return the code that each symbol stands for there."""
        equations = self.equations
        code = {f"c{k}": self.cell(f"c{k}", index) for k in range(equations.cell_coefficients)}
        for field in range(equations.fields) if fields is None else fields:
            code[f"y{field}"] = f"y{field}_{index}"
            self.add(f"y{field}_{index} = y[{self.at(field, index)}]")
        return code

    def load_both(self) -> tuple[dict[str, str], dict[str, str]]:
        self.add("j = i + (i < last)")
        return self.load("i"), self.load("j")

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
            self.add(f"ratio = d{f}_j/(share*d{f}_j + (1.0 - share)*d{f}_i + {2.0**-1000})")
            self.add(f"mean = d{f}_i*ratio")
            if slopes:
                self.add(f"other = d{f}_i/(share*d{f}_j + (1.0 - share)*d{f}_i + {2.0**-1000})")
                self.add("by_i = share*ratio*ratio", "by_j = (1.0 - share)*other*other")
        self.add(f"k{f} = {geometric}*mean")
        if slopes:
            self.add(f"k{f}_by_i = {geometric}*by_i", f"k{f}_by_j = {geometric}*by_j")

    def diffusivities(self, index: str, code: dict[str, str]) -> None:
        self.assign({f"d{d.field}_{index}": d.diffusivity for d in self.moving}, code)

    def open_ends(self, side: str) -> list[Diffusion]:
        return [d for d in self.equations.diffusion if d.ends[SIDES.index(side)] is not None]

    def load_end(self, side: str) -> tuple[dict[str, str], dict[str, str]]:
        """Read the end cell ``e`` and its neighbour ``n``."""
        end, neighbour, _ = _END_CELLS[side]
        self.add(f"e = {end}", f"n = {neighbour}")
        return self.load("e"), self.load("n")

    def end_code(self, end: dict[str, str], neighbour: dict[str, str]) -> dict[str, str]:
        """Return the code of the symbols that `end_terms` uses."""
        header = {name: f"table[{index}]" for name, index in self.layout.header.items()}
        return header | end | {f"{name}_next": code for name, code in neighbour.items()}

    def end_terms(self, diffusion: Diffusion, side: str) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """Return gate, g and a, where the inflow through an open end is gate (g - a y)."""
        equations = self.equations
        at_end = {coefficient(k): symbol(f"c{k}_{side}") for k in range(len(equations.coefficients))}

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
        gate, g, a = self.end_terms(diffusion, side)
        return gate * (g - a * unknown(diffusion.field))


def rhs_source(equations: Equations) -> str:
    """Write the kernel that puts the right-hand side in ``out``."""
    s = _Stencil("t, table, cells, y, out", equations)
    s.add(*(f"before{d.field} = 0.0" for d in equations.diffusion))
    with s.block("for i in range(cells)"):
        here, there = s.load_both()
        s.assign({f"rate{f}": term for f, term in enumerate(equations.reaction)}, here)
        s.diffusivities("i", here)
        s.diffusivities("j", there)
        for diffusion in equations.diffusion:
            f = diffusion.field
            s.conductance(diffusion)
            s.add(f"flux = k{f}*(y{f}_j - y{f}_i)")
            s.add(f"rate{f} += (flux - before{f})*{s.cell('per_volume', 'i')}", f"before{f} = flux")
        s.add(*(f"out[{s.at(f, 'i')}] = rate{f}" for f in range(equations.fields)))
    for side in filter(s.open_ends, SIDES):
        code = s.end_code(*s.load_end(side))
        for diffusion in s.open_ends(side):
            s.assign({"inflow": s.inflow(diffusion, side)}, code)
            s.add(f"out[{s.at(diffusion.field, 'e')}] += inflow*{s.cell('per_volume', 'e')}")
    s.add("return 0.0")
    return str(s)


def jacobian_source(equations: Equations) -> str:
    """Write the kernel that fills ``jacobian`` with each cell's entries, and ``dfdt``."""
    s = _Stencil("t, table, cells, y, jacobian, dfdt", equations)
    timed = not equations.is_autonomous

    def target(offset: int, f: int, by: sp.Symbol, index: str) -> str:
        if by == T:
            return f"dfdt[{s.at(f, index)}]"
        position = equations.entries.index((offset, f, int(by.name[1:])))
        return f"jacobian[{len(equations.entries)}*{index} + {position}]"

    def flux_variables(diffusion: Diffusion) -> list[sp.Symbol]:
        return [*map(unknown, equations.flux_fields(diffusion)), *[T] * timed]

    own = [(f, unknown(g)) for offset, f, g in equations.entries if offset == 0]
    own += [(f, T) for f in range(equations.fields) if timed]
    for diffusion in equations.diffusion:
        for by in flux_variables(diffusion):
            s.add(f"before{diffusion.field}_{by}_i = before{diffusion.field}_{by}_j = 0.0")
    with s.block("for i in range(cells)"):
        here, there = s.load_both()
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
                    place = target(_END_CELLS[side][2], diffusion.field, by, "e")
                    slopes[place] = derivative(inflow, beside)
            s.assign({f"slope{k}": slope for k, slope in enumerate(slopes.values())}, code)
            per_volume = s.cell("per_volume", "e")
            s.add(*(f"{place} += slope{k}*{per_volume}" for k, place in enumerate(slopes)))
    s.add("return 0.0")
    return str(s)


def _flux_slopes(
    s: _Stencil, diffusion: Diffusion, variables: list[sp.Symbol], cells: dict[str, dict[str, str]]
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


def semi_implicit_source(equations: Equations, solve: bool) -> str:
    """Write the kernel of one step of the paper's scheme, from ``y`` to ``out``.

    With k = dt times a face's conductance, each diffusing field solves the symmetric system
    ``(volume + k_left + k_right) new - k_left new_left - k_right new_right = volume explicit``.
    With `solve`, Thomas's elimination runs inside the loop that builds the rows. Without it,
    ``out`` gets the right-hand sides, and ``work`` each row's own weight (the volume and the
    end's part) and k_right.
    """
    s = _Stencil("t_old, t, dt, table, cells, y, out, work", equations)
    diffusing = [diffusion.field for diffusion in equations.diffusion]
    still = [f for f in range(equations.fields) if f not in diffusing]
    seen = [f for f in still if any(f in equations.fields_in(d.diffusivity) for d in s.moving)]
    width = len(diffusing) * (1 if solve else 2)

    def react(index: str, code: dict[str, str], fields: list[int]) -> dict[str, str]:
        """Take the explicit step, and return the state that the diffusivities see."""
        rates = {f"rate{f}": equations.reaction[f] for f in fields}
        s.assign(rates, code | {"t": "t_old"})
        s.add(*(f"new{f}_{index} = y{f}_{index} + dt*rate{f}" for f in fields))
        return code | {f"y{f}": f"new{f}_{index}" for f in seen}

    for side in filter(s.open_ends, SIDES):
        end, neighbour = s.load_end(side)
        code = s.end_code(react("e", end, seen), react("n", neighbour, seen))
        for diffusion in s.open_ends(side):
            gate, g, a = s.end_terms(diffusion, side)
            terms = {"weight": gate * a, "load": gate * g}
            s.assign({f"{name}{diffusion.field}_{side}": v for name, v in terms.items()}, code)
    s.add(*(f"coupling{f} = carried{f} = kept{f} = 0.0" for f in diffusing if solve))
    with s.block("for i in range(cells)"):
        here, there = s.load_both()
        s.diffusivities("i", react("i", here, [*still, *diffusing]))
        s.diffusivities("j", react("j", there, seen))
        s.add(f"volume = {s.cell('volume', 'i')}")
        stores = [f"out[{s.at(f, 'i')}] = new{f}_i" for f in still]
        for column, diffusion in enumerate(equations.diffusion):
            f = diffusion.field
            s.conductance(diffusion)
            s.add(f"weight{f} = volume", f"load{f} = volume*new{f}_i")
            for side in (side for side in SIDES if diffusion in s.open_ends(side)):
                with s.block(f"if i == {_END_CELLS[side][0]}"):
                    s.add(*(f"{name}{f} += dt*{name}{f}_{side}" for name in ("weight", "load")))
            if solve:
                s.add(
                    f"pivot = (weight{f} + dt*k{f} + coupling{f}) - coupling{f}*coupling{f}*kept{f}",
                    f"kept{f} = 1.0/pivot",
                    f"carried{f} = (load{f} + coupling{f}*carried{f})*kept{f}",
                    f"coupling{f} = dt*k{f}",
                )
                stores.append(f"out[{s.at(f, 'i')}] = carried{f}")
                stores.append(f"work[{width}*i + {column}] = coupling{f}*kept{f}")
            else:
                stores.append(f"out[{s.at(f, 'i')}] = load{f}")
                stores.append(f"work[{width}*i + {2 * column}] = weight{f}")
                stores.append(f"work[{width}*i + {2 * column + 1}] = dt*k{f}")
        s.add(*stores)
    if solve and diffusing:
        with s.block("for i in range(last - 1, -1, -1)"):
            for column, f in enumerate(diffusing):
                s.add(f"carried{f} = out[{s.at(f, 'i')}] + work[{width}*i + {column}]*carried{f}")
            s.add(*(f"out[{s.at(f, 'i')}] = carried{f}" for f in diffusing))
    s.add("return 0.0")
    return str(s)
