"""Source of the kernel for one step of the paper's scheme, from ``y`` to ``out``.

After the explicit step, each diffusing field solves

    x_i - (k_{i+1} (x_{i+1} - x_i) - k_i (x_i - x_{i-1})) / volume_i = out_i,

where k is dt times the conductance of each face, the two ends included, and x is zero beyond them.
``work`` has `WORK_ARRAYS` arrays of ``cells + 1`` numbers for each such field, k first, and then
the dt for which the constant matrices are factored. It starts as zeros.

Here states are ordered field by field, not cell by cell, which suits SIMD.
"""

from __future__ import annotations

from gg_mol.description.boundary import SIDES
from gg_mol.discretization.equations import Diffusion, Equations
from gg_mol.discretization.stencil import Stencil

WORK_ARRAYS = 4


def semi_implicit_source(equations: Equations, solve: bool) -> str:
    """Write the kernel; without `solve` it stops short of the linear systems.

    It returns how many values of ``y`` are not between their field's ``low`` and ``high``.
    """
    s = _SemiImplicit("t_old, t, dt, table, cells, low, high, y, out, work", equations)
    s.explicit_step()
    s.open_faces()
    s.constant_matrices(factor=solve)
    if solve and equations.diffusion:
        s.sweeps()
    s.add("return float(outside)")
    return str(s)


class _SemiImplicit(Stencil):
    def __init__(self, arguments: str, equations: Equations) -> None:
        super().__init__(arguments, equations)
        self.constant = [d for d in equations.diffusion if d not in self.moving]
        needed = {f for d in self.moving for f in equations.fields_in(d.diffusivity)}
        self.ahead = sorted(needed - {d.field for d in equations.diffusion})

    def at(self, field: int, index: str) -> str:
        return f"{field}*cells + {index}"

    def work(self, diffusion: Diffusion, array: int, index: str) -> str:
        start = WORK_ARRAYS * self.equations.diffusion.index(diffusion) + array
        return f"work[{start}*(cells + 1) + {index}]"

    def react(self, index: str, code: dict[str, str], fields: list[int]) -> dict[str, str]:
        """Take the explicit step in a cell, and return the state that diffusivities see there."""
        self.assign({f"rate{f}": self.equations.reaction[f] for f in fields}, code | {"t": "t_old"})
        self.add(*(f"new{f}_{index} = y{f}_{index} + dt*rate{f}" for f in fields))
        return code | {f"y{f}": f"new{f}_{index}" for f in self.ahead}

    def explicit_step(self) -> None:
        fields = list(range(self.equations.fields))
        self.add(
            "outside = 0", *(f"{end}{f} = {end}[{f}]" for f in fields for end in ("low", "high"))
        )
        with self.each_cell() as (here, there):
            inside = " & ".join(f"(y{f}_i >= low{f}) & (y{f}_i <= high{f})" for f in fields)
            self.add(f"outside += not ({inside})")
            self.diffusivities("i", self.react("i", here, fields))
            self.diffusivities("j", self.react("j", there, self.ahead))
            for diffusion in self.moving:
                self.conductance(diffusion)
            self.add(*(f"{self.work(d, 0, 'i + 1')} = dt*k{d.field}" for d in self.moving))
            self.add(*(f"out[{self.at(f, 'i')}] = new{f}_i" for f in fields))

    def open_faces(self) -> None:
        for side in filter(self.open_ends, SIDES):
            end, neighbour = self.load_end(side)
            lagged = self.react("e", end, self.ahead), self.react("n", neighbour, self.ahead)
            for diffusion in self.open_ends(side):
                gate, g, a = self.end_terms(diffusion, side)
                self.assign({"weight": gate * a, "load": gate * g}, self.end_code(*lagged))
                face = self.work(diffusion, 0, "0" if side == "left" else "cells")
                out, per_volume = self.at(diffusion.field, "e"), self.cell("per_volume", "e")
                self.add(f"{face} = dt*weight", f"out[{out}] += dt*load*{per_volume}")

    def row(self, diffusion: Diffusion) -> None:
        """Set the sizes of the entries left and right of the diagonal in row i."""
        per_volume = self.cell("per_volume", "i")
        self.add(f"left = {self.work(diffusion, 0, 'i')}*{per_volume}")
        self.add(f"right = {self.work(diffusion, 0, 'i + 1')}*{per_volume}")

    def constant_matrices(self, factor: bool) -> None:
        """Build, and factor, the matrices that change with dt alone."""
        factored = f"work[{WORK_ARRAYS * len(self.equations.diffusion)}*(cells + 1)]"
        with self.block(f"if {factored} != dt"):
            self.add(f"{factored} = dt")
            for diffusion in self.constant:
                self.add("onward = 0.0")
                with self.block("for i in range(cells)"):
                    conductance = self.cell(f"conductance{diffusion.field}", "i")
                    with self.block("if i < last"):
                        self.add(f"{self.work(diffusion, 0, 'i + 1')} = dt*{conductance}")
                    if factor:
                        self.row(diffusion)
                        self.add(
                            "inverse = 1.0/(1.0 + right + left*(1.0 - onward))",
                            "onward = right*inverse",
                            f"{self.work(diffusion, 1, 'i')} = onward",
                            f"{self.work(diffusion, 2, 'i')} = inverse",
                            f"{self.work(diffusion, 3, 'i')} = left*inverse",
                        )

    def sweeps(self) -> None:
        """Run Thomas's algorithm on all fields in the same two loops.

        Each pivot would wait for a division by the one before. So a moving matrix carries the
        running product of its pivots, the leading minor, which needs only multiplications.
        """
        diffusing = self.equations.diffusion
        self.add(*(f"carried{d.field} = 0.0" for d in diffusing))
        self.add(*(f"minor{d.field} = 1.0; coupled{d.field} = 0.0" for d in self.moving))
        with self.block("for i in range(cells)"):
            for diffusion in diffusing:
                f, out = diffusion.field, f"out[{self.at(diffusion.field, 'i')}]"
                if diffusion in self.constant:
                    inverse, left = self.work(diffusion, 2, "i"), self.work(diffusion, 3, "i")
                    self.add(f"carried{f} = {left}*carried{f} + {out}*{inverse}")
                    self.add(f"{out} = carried{f}")
                    continue
                self.row(diffusion)
                self.add(
                    f"carried{f} = left*carried{f} + {out}*minor{f}",
                    f"following = (1.0 + left + right)*minor{f} - left*coupled{f}",
                    f"coupled{f} = right*minor{f}",
                    f"minor{f} = following",
                    "inverse = 1.0/following",
                    f"{out} = carried{f}*inverse",
                    f"{self.work(diffusion, 1, 'i')} = coupled{f}*inverse",
                )
                # An `if` would compile to a masked move, which every row would wait for.
                with self.block(f"while 1e120 < minor{f} < math.inf"):
                    self.add(
                        *(f"{name}{f} *= 2.0**-400" for name in ("minor", "coupled", "carried"))
                    )
        self.add(*(f"carried{d.field} = 0.0" for d in diffusing))
        with self.block("for i in range(last, -1, -1)"):
            for diffusion in diffusing:
                f, out = diffusion.field, f"out[{self.at(diffusion.field, 'i')}]"
                self.add(f"carried{f} = {out} + {self.work(diffusion, 1, 'i')}*carried{f}")
                self.add(f"{out} = carried{f}")
