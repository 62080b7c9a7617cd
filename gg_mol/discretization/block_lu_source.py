"""Source of the block Thomas solver for ``shift*I - J``, unrolled over a model's zero pattern.

With L, D and U the three blocks in a cell's rows of J, the factors are

    P_i = L_i R_{i-1},    R_i = (shift*I - D_i - P_i U_{i-1})^-1,    Q_i = U_{i-1} R_i,

and a solve is ``q_i = b_i + P_i q_{i-1}`` forwards, then ``s_i = q_i + Q_{i+1} s_{i+1}`` and
``x_i = R_i s_i`` backwards. Only the products with P and Q wait for the cell before, and they
have a row for each diffusing field alone, which is what makes the sweeps quick.

Nothing is pivoted. The factor kernel returns 0 if a pivot is small or negative.
"""

from __future__ import annotations

import itertools

from gg_mol.discretization.equations import Equations
from gg_mol.discretization.source import Source

Block = dict[tuple[int, int], str]  # the code of each entry that can be other than zero

_SMALLEST_PIVOT = 1e-4  # relative to the shift
_MOST_UNROLLED = 100  # entries of the factors; past it, compiling takes longer than it saves


class BlockLU:
    """The pattern of the factors, and the source of the two kernels that use it."""

    def __init__(self, equations: Equations) -> None:
        self.fields, self.entries = equations.fields, equations.entries
        diffusing = {diffusion.field for diffusion in equations.diffusion}
        # Terms that do not wait for the cell before come first in each sum.
        self.order = sorted(range(self.fields), key=diffusing.__contains__)
        self.diffusing = sorted(diffusing)
        filled = {(f, g) for _, f, g in self.entries}
        for via in range(self.fields):
            into, onto = [f for f, g in filled if g == via], [g for f, g in filled if f == via]
            filled |= set(itertools.product(into, onto))
        self.filled = sorted(filled)
        coupled = [(f, g) for f, g in self.filled if f in diffusing]
        # The forward sweep reads P alone, so P lies apart from Q and R.
        self.forward = [("P", *entry) for entry in coupled]
        self.backward = [("Q", *e) for e in coupled] + [("R", *e) for e in self.filled]
        self.size = len(self.forward) + len(self.backward)
        self.is_worth_compiling = self.size <= _MOST_UNROLLED

    def _stored(self, name: str) -> Block:
        """Return where cell i keeps one of its factors."""
        part = self.forward if name == "P" else self.backward
        start = "" if name == "P" else f"{len(self.forward)}*cells + "
        return {
            (f, g): f"factors[{start}{len(part)}*i + {position}]"
            for position, (kind, f, g) in enumerate(part)
            if kind == name
        }

    def _jacobian(self, offset: int) -> Block:
        return {
            (f, g): f"jacobian[{position}*cells + i]"
            for position, (at, f, g) in enumerate(self.entries)
            if at == offset
        }

    def _terms(self, a: Block, b: Block, f: int, g: int) -> list[str]:
        return [f"{a[f, k]}*{b[k, g]}" for k in self.order if (f, k) in a and (k, g) in b]

    def _product(self, s: Source, name: str, a: Block, b: Block) -> Block:
        result = {(f, g): f"{name}{f}_{g}" for f, g in self._stored(name)}
        s.add(*(f"{v} = {' + '.join(self._terms(a, b, *e)) or '0.0'}" for e, v in result.items()))
        return result

    def _invert(self, s: Source, block: Block) -> None:
        """Invert in place by Gauss-Jordan elimination; the pattern already has room for it."""
        for k in self.order:
            row = [g for g in self.order if g != k and (k, g) in block]
            s.add(f"sound &= {block[k, k]} > smallest", f"{block[k, k]} = 1.0/{block[k, k]}")
            s.add(*(f"{block[k, g]} *= {block[k, k]}" for g in row))
            for f in (f for f in self.order if f != k and (f, k) in block):
                s.add(*(f"{block[f, g]} -= {block[f, k]}*{block[k, g]}" for g in row))
                s.add(f"{block[f, k]} *= -{block[k, k]}")

    def factor_source(self) -> str:
        """Write the kernel that fills ``factors``, and returns 1 if all pivots are sound."""
        s = Source("shift, cells, jacobian, factors")
        inverse = {(f, g): f"R{f}_{g}" for f, g in self.filled}
        upper = {(f, g): f"U{f}_{g}" for f, g in self._jacobian(1)}
        s.add(f"smallest = {_SMALLEST_PIVOT}*shift", "sound = True")
        s.add(*(f"{name} = 0.0" for name in (*inverse.values(), *upper.values())))
        with s.block("for i in range(cells)"):
            forward = self._product(s, "P", self._jacobian(-1), inverse)
            own = self._jacobian(0)
            for (f, g), name in inverse.items():
                terms = [own[f, g]] if (f, g) in own else []
                terms += self._terms(forward, upper, f, g)
                s.add(f"{name} = " + " - ".join(["shift" if f == g else "-0.0", *terms]))
            self._invert(s, inverse)
            backward = self._product(s, "Q", upper, inverse)
            s.add(*(f"{upper[entry]} = {code}" for entry, code in self._jacobian(1).items()))
            for name, block in (("P", forward), ("Q", backward), ("R", inverse)):
                s.add(*(f"{place} = {block[e]}" for e, place in self._stored(name).items()))
        s.add("return 1.0 if sound else 0.0")
        return str(s)

    def solve_source(self) -> str:
        """Write the kernel that overwrites ``b`` with the solution.

        A call sweeps forwards over the cells ``start:stop``, and the last call sweeps back too.
        """
        s = Source("cells, factors, b, start, stop")
        fields = range(self.fields)
        b = [f"b[{self.fields}*i + {f}]" for f in fields]
        vector = {(f, 0): f"s{f}" for f in fields}

        def product(name: str, f: int) -> list[str]:
            return self._terms(self._stored(name), vector, f, 0)

        if self.diffusing:
            s.add("i = start - (start > 0)", *(f"s{f} = {b[f]}" for f in fields))  # P_0 is zero
            with s.block("for i in range(start, stop)"):
                s.add(*(f"q{f} = {' + '.join([b[f], *product('P', f)])}" for f in fields))
                s.add(
                    *(f"s{f} = q{f}" for f in fields), *(f"{b[f]} = q{f}" for f in self.diffusing)
                )
        with s.block("if stop < cells"):
            s.add("return 0.0")
        s.add(*(f"s{f} = b[{self.fields}*(cells - 1) + {f}]" for f in fields))
        with s.block("for i in range(cells - 1, -1, -1)"):
            s.add("before = i - (i > 0)")
            for f in fields:
                s.add(f"q{f} = " + " + ".join([f"b[{self.fields}*before + {f}]", *product("Q", f)]))
            s.add(*(f"x{f} = {' + '.join(product('R', f))}" for f in fields))
            s.add(*(f"{b[f]} = x{f}" for f in fields), *(f"s{f} = q{f}" for f in fields))
        s.add("return 0.0")
        return str(s)
