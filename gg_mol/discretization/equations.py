"""A model's equations with all that may change between runs taken out.

Each part of an expression that depends only on x and the parameters becomes a numbered
coefficient, read from a table at run time. So the compiled code knows no name, parameter value
or mesh, and is shared by all problems with the same equations.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

from gg_mol.description.parser import parse
from gg_mol.description.problem import Problem
from gg_mol.description.trees import CONDITIONS, Node, Tree, evaluate, is_polynomial, names_of


@dataclass(frozen=True)
class Diffusion:
    """How one field diffuses.

    Attributes
    ----------
    field : int
    diffusivity, mean : Tree, str
        Both None if it depends on x alone: the table's conductances then include it.
    ends : pair of (Tree or None)
        The value g of the left and the right condition; None at a closed end.
    """

    field: int
    diffusivity: Tree | None
    mean: str | None
    ends: tuple[Tree | None, Tree | None]


@dataclass(frozen=True, eq=False)
class Equations:
    """Reactions and diffusion in the fields y0, y1, ..., the coefficients c0, c1, ... and t.

    Equal equations are one object, which makes them a quick key for their compiled code.

    Attributes
    ----------
    reaction : tuple of (Tree or None)
    diffusion : tuple of Diffusion
    """

    reaction: tuple[Tree | None, ...]
    diffusion: tuple[Diffusion, ...]

    @property
    def fields(self) -> int:
        """The number of fields."""
        return len(self.reaction)

    @property
    def expressions(self) -> list[Tree | None]:
        """Those that hold in the cells."""
        return [*self.reaction, *(diffusion.diffusivity for diffusion in self.diffusion)]

    @functools.cached_property
    def is_autonomous(self) -> bool:
        """Whether t appears nowhere."""
        terms = [
            *self.expressions,
            *(end for diffusion in self.diffusion for end in diffusion.ends),
        ]
        return not any(term is not None and "t" in names_of(term) for term in terms)

    @functools.cached_property
    def can_be_steep(self) -> bool:
        """Whether any expression is more than a polynomial in the fields."""
        fields = {f"y{field}" for field in range(self.fields)}
        return not all(tree is None or is_polynomial(tree, fields) for tree in self.expressions)

    @functools.cached_property
    def has_linear_diffusion(self) -> bool:
        """Whether every diffusivity depends on x alone."""
        return all(diffusion.diffusivity is None for diffusion in self.diffusion)

    @functools.cached_property
    def parts(self) -> tuple[Equations, Equations]:
        """The reactions alone and the diffusion alone."""
        return _unique(self.reaction, ()), _unique((None,) * self.fields, self.diffusion)

    def open_ends(self, side: int) -> list[Diffusion]:
        """Return the fields that can cross the left (0) or the right (1) end."""
        return [diffusion for diffusion in self.diffusion if diffusion.ends[side] is not None]


_unique = functools.lru_cache(maxsize=1024)(Equations)


@dataclass(frozen=True)
class Coefficients:
    """What c0, c1, ... stand for, in the user's names.

    Attributes
    ----------
    trees : tuple of Tree
    in_cells : int
        So many of them are needed in the cells, and the rest only at the ends.
    """

    trees: tuple[Tree, ...]
    in_cells: int


def equations_of(problem: Problem) -> tuple[Equations, Coefficients]:
    """Split a problem's expressions into what is compiled and what goes into the table."""
    model = problem.model
    diffusion = tuple(
        (
            name,
            text,
            problem.mean[name],
            *(None if e.is_closed else e.g for e in problem.boundary[name]),
        )
        for name, text in model.diffusivity.items()
    )
    return _split(tuple(model.reaction.items()), diffusion)


@functools.lru_cache(maxsize=256)
def _split(
    reaction: tuple[tuple[str, str], ...],
    diffusion: tuple[tuple[str, str, str, str | None, str | None], ...],
) -> tuple[Equations, Coefficients]:
    fields = [field for field, _ in reaction]
    hoister = _Hoister(fields)
    terms = tuple(hoister.hoist(parse(text)) for _, text in reaction)
    moving = [
        (None, None) if hoister.is_static(parse(text)) else (hoister.hoist(parse(text)), mean)
        for _, text, mean, _, _ in diffusion
    ]
    in_cells = len(hoister.coefficients)
    diffusions = tuple(
        Diffusion(fields.index(field), value, mean, (hoister.end(left), hoister.end(right)))
        for (field, _, _, left, right), (value, mean) in zip(diffusion, moving, strict=True)
    )
    return _unique(terms, diffusions), Coefficients(tuple(hoister.coefficients), in_cells)


class _Hoister:
    def __init__(self, fields: list[str]) -> None:
        self.moving = {name: f"y{index}" for index, name in enumerate(fields)} | {"t": "t"}
        self.coefficients: list[Tree] = []

    def is_static(self, tree: Tree) -> bool:
        return names_of(tree).isdisjoint(self.moving)

    def hoist(self, tree: Tree) -> Tree:
        if self.is_static(tree) and getattr(tree, "operation", None) not in CONDITIONS:
            if not names_of(tree):
                return float(evaluate(tree, {}))
            if tree not in self.coefficients:
                self.coefficients.append(tree)
            return f"c{self.coefficients.index(tree)}"
        if not isinstance(tree, Node):
            return self.moving[str(tree)]
        operands, inverted = tree.operands, tree.inverted
        # Only the start of a sum or a product can be taken out and leave its rounding as typed.
        if inverted and (count := len(list(itertools.takewhile(self.is_static, operands)))) > 1:
            start = Node(tree.operation, operands[:count], inverted[:count])
            operands, inverted = (start, *operands[count:]), (False, *inverted[count:])
        return Node(tree.operation, tuple(map(self.hoist, operands)), inverted)

    def end(self, text: str | None) -> Tree | None:
        if text is None:
            return None
        if not self.is_static(parse(text)):
            return self.hoist(parse(text))
        self.coefficients.append(parse(text))  # numbers too: a new boundary value compiles nothing
        return f"c{len(self.coefficients) - 1}"
