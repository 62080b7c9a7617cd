"""Conditions at the two ends of the domain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gg_mol import checks
from gg_mol.description.expressions import Expression, as_text, is_zero
from gg_mol.description.parser import parse
from gg_mol.errors import InputError, located


@dataclass(frozen=True)
class Robin:
    """The condition ``a*y + b*y_x = g``.

    Parameters
    ----------
    a, b : float
        The derivative is along x at either end, not along the outward normal. An end that loses
        matter has a and b of equal sign on the right, and of opposite sign on the left.
    g : float or expression
        May use `t`, `x` and the parameters.
    """

    a: float
    b: float
    g: Any

    def __post_init__(self) -> None:
        a, b = checks.number(self.a, "Robin's a"), checks.number(self.b, "Robin's b")
        if a == b == 0:
            raise InputError("Robin's a and b cannot both be zero")
        with located(f"the value of {type(self).__name__}"):
            vars(self).update(a=a, b=b, g=as_text(self.g))

    @property
    def is_closed(self) -> bool:
        """Whether nothing crosses this end."""
        return self.a == 0 and is_zero(parse(self.g))


class Dirichlet(Robin):
    """The condition ``y = value``, a number or an expression in `t`, `x` and the parameters."""

    def __init__(self, value: Expression) -> None:
        super().__init__(1, 0, value)

    def __repr__(self) -> str:
        return f"Dirichlet({self.g})"


class Neumann(Robin):
    """The condition ``y_x = gradient``, with the derivative along x at either end."""

    def __init__(self, gradient: Expression) -> None:
        super().__init__(0, 1, gradient)

    def __repr__(self) -> str:
        return f"Neumann({self.g})"


ZERO_FLUX = Neumann(0)
SIDES = ("left", "right")
