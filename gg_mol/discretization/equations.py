"""A model's equations with all that may change between runs taken out.

Each part of an expression that depends only on x and the parameters becomes a numbered
coefficient, read from a table at run time. So the compiled code knows no name, parameter value,
profile, mean or mesh, and is shared by all problems with the same equations.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import sympy as sp

from gg_mol.checks import Array
from gg_mol.description.algebra import T, symbol, symbolic
from gg_mol.description.problem import Problem

Entry = tuple[int, int, int]  # (offset of the cell, field of the row, field of the column)


def unknown(field: int) -> sp.Symbol:
    """Return the symbol of a field's value."""
    return symbol(f"y{field}")


def coefficient(index: int) -> sp.Symbol:
    """Return the symbol of a coefficient."""
    return symbol(f"c{index}")


@dataclass(frozen=True)
class Diffusion:
    """How one field diffuses.

    Attributes
    ----------
    field : int
    diffusivity : Expr or None
        None if it depends on x alone: the table's conductances then include it.
    ends : pair of (Expr or None)
        The value g of the left and the right condition; None at a closed end.
    """

    field: int
    diffusivity: sp.Expr | None
    ends: tuple[sp.Expr | None, sp.Expr | None]


@dataclass(frozen=True, eq=False)
class Equations:
    """Reactions and diffusion in the symbols y0, y1, ..., c0, c1, ... and t.

    Attributes
    ----------
    reaction : tuple of Expr
    diffusion : tuple of Diffusion
    coefficients : tuple of Expr
        What c0, c1, ... stand for, in the user's names.
    cell_coefficients : int
        So many of them are needed in the cells, and the rest only at the ends.
    """

    reaction: tuple[sp.Expr, ...]
    diffusion: tuple[Diffusion, ...]
    coefficients: tuple[sp.Expr, ...]
    cell_coefficients: int

    @property
    def fields(self) -> int:
        """The number of fields."""
        return len(self.reaction)

    def fields_in(self, expression: sp.Expr | None) -> list[int]:
        """Return the fields that an expression depends on."""
        used = () if expression is None else expression.free_symbols
        return [field for field in range(self.fields) if unknown(field) in used]

    def flux_fields(self, diffusion: Diffusion) -> list[int]:
        """Return the fields that a flux depends on."""
        return sorted({diffusion.field, *self.fields_in(diffusion.diffusivity)})

    @functools.cached_property
    def entries(self) -> tuple[Entry, ...]:
        """The entries of the Jacobian that a cell's rows can have, in the order of storage."""
        found = {
            (0, f, g) for f, term in enumerate(self.reaction) for g in [f, *self.fields_in(term)]
        }
        for diffusion in self.diffusion:
            columns = self.flux_fields(diffusion)
            found |= {(offset, diffusion.field, g) for offset in (-1, 0, 1) for g in columns}
        return tuple(sorted(found))

    @functools.cached_property
    def is_autonomous(self) -> bool:
        """Whether t appears nowhere."""
        terms = [*self.reaction, *(e for d in self.diffusion for e in (d.diffusivity, *d.ends))]
        return not any(term is not None and term.has(T) for term in terms)

    @functools.cached_property
    def has_linear_diffusion(self) -> bool:
        """Whether every diffusivity depends on x alone."""
        return all(diffusion.diffusivity is None for diffusion in self.diffusion)

    @functools.cached_property
    def parts(self) -> tuple[Equations, Equations]:
        """The reactions alone and the diffusion alone, both on the table of the whole."""
        no_reaction = (sp.S.Zero,) * self.fields
        return (
            dataclasses.replace(self, diffusion=(), _whole=self),
            dataclasses.replace(self, reaction=no_reaction, _whole=self),
        )

    _whole: Equations | None = None

    @functools.cached_property
    def layout(self) -> Layout:
        """Where the kernels find each number in the table."""
        return Layout(self._whole or self)


class Layout:
    """Positions in the table of numbers: a header, then columns with a number for each cell.

    Attributes
    ----------
    header : dict of str to int
        For each diffusing field f, ``harmonic{f}``: 1 if that is its mean. For each side s,
        ``reach_{s}``: the distance from the end to the first centre over that between the first
        two centres; ``c{k}_{s}``: the coefficients at the end itself; and the terms of the
        condition ``a y + b y_x = g`` of each field: ``a{f}_{s}``, ``pull{f}_{s}`` in
        ``y(end) = y + pull (g - a y)``, and ``gate{f}_{s}`` in ``inflow = gate (g - a y)``.
    column : dict of str to int
        ``per_volume``; ``share``: the cell's part of the two widths at its right
        face; ``conductance{f}``: the area of that face over the distance between the centres,
        0 at the last; and the coefficients ``c{k}``.
    """

    def __init__(self, equations: Equations) -> None:
        fields = [diffusion.field for diffusion in equations.diffusion]
        coefficients = [f"c{k}" for k in range(len(equations.coefficients))]
        of_side = ["reach", *coefficients]
        of_side += [f"{term}{field}" for field in fields for term in ("a", "pull", "gate")]
        header = [f"harmonic{field}" for field in fields]
        header += [f"{name}_{side}" for side in ("left", "right") for name in of_side]
        column = ["per_volume", "share", *(f"conductance{field}" for field in fields)]
        column += coefficients[: equations.cell_coefficients]
        self.header = {name: index for index, name in enumerate(header)}
        self.column = {name: index for index, name in enumerate(column)}

    def columns_of(self, table: Array) -> dict[str, Array]:
        """Return a view of each column of a table."""
        columns = table[len(self.header) :].reshape(len(self.column), -1)
        return dict(zip(self.column, columns, strict=True))


def equations_of(problem: Problem) -> Equations:
    """Return the equations of a problem; the same object for the same text."""
    model = problem.model
    diffusion = tuple(
        (field, text, *(None if end.is_closed else end.g for end in problem.boundary[field]))
        for field, text in model.diffusivity.items()
    )
    return _equations(tuple(model.reaction.items()), diffusion)


@functools.lru_cache(maxsize=256)
def _equations(
    reaction: tuple[tuple[str, str], ...],
    diffusion: tuple[tuple[str, str, str | None, str | None], ...],
) -> Equations:
    fields = [field for field, _ in reaction]
    hoister = _Hoister(fields)
    terms = tuple(hoister.hoist(symbolic(text)) for _, text in reaction)
    diffusivities = [
        None if hoister.is_static(symbolic(text)) else hoister.hoist(symbolic(text))
        for _, text, _, _ in diffusion
    ]
    in_cells = len(hoister.coefficients)
    diffusions = tuple(
        Diffusion(fields.index(field), value, (hoister.end(left), hoister.end(right)))
        for (field, _, left, right), value in zip(diffusion, diffusivities, strict=True)
    )
    return Equations(terms, diffusions, tuple(hoister.coefficients), in_cells)


class _Hoister:
    def __init__(self, fields: list[str]) -> None:
        self.moving = {symbol(name): unknown(index) for index, name in enumerate(fields)} | {T: T}
        self.coefficients: list[sp.Expr] = []

    def is_static(self, expression: sp.Basic) -> bool:
        return not expression.free_symbols & self.moving.keys()

    def hoist(self, node: sp.Basic) -> sp.Basic:
        if node in self.moving:
            return self.moving[node]
        if not node.free_symbols:
            return node
        if isinstance(node, sp.Expr) and self.is_static(node):
            if node not in self.coefficients:
                self.coefficients.append(node)
            return coefficient(self.coefficients.index(node))
        operands = node.args
        if node.is_Add or node.is_Mul:
            moving, static = sp.sift(operands, lambda o: not self.is_static(o), binary=True)
            operands = (node.func(*static), *moving)
        return node.func(*map(self.hoist, operands))

    def end(self, text: str | None) -> sp.Expr | None:
        if text is None:
            return None
        if not self.is_static(symbolic(text)):
            return self.hoist(symbolic(text))
        self.coefficients.append(
            symbolic(text)
        )  # numbers too: a new boundary value compiles nothing
        return coefficient(len(self.coefficients) - 1)
