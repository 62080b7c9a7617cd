"""IMEX Runge-Kutta methods as data: diffusion implicit, reaction explicit."""

from __future__ import annotations

from gg_mol import checks
from gg_mol.errors import InputError
from gg_mol.integration.methods.tableaux import Entries, Rows, RungeKutta
from gg_mol.integration.stepping.stability import Rate

_HIGHEST_ORDER = 7  # the number of conditions grows tenfold every two orders


class IMEXTableau(RungeKutta):
    """An implicit-explicit Runge-Kutta method, given by a pair of Butcher tableaux.

    Entries are numbers, or strings such as ``"1/3"``, and rows may leave out trailing zeros. Each
    part is evaluated at the times given by the row sums of its own matrix.

    Parameters
    ----------
    explicit_a, explicit_b : matrix, vector
        The explicit method, by default for the reactions. Its matrix is strictly lower triangular.
    implicit_a, implicit_b : matrix, vector
        The implicit method, by default for the transport. Its matrix is lower triangular.
    order : int
        The order of the method. All order conditions up to it are checked, coupling ones included.
    embedded_b, embedded_order : optional
        The weights, for both parts, and the lower order of an embedded method, which make adaptive
        steps possible.
    dense : matrix, optional
        A continuous extension, as for `ButcherTableau`.
    name : str
        The name in tables and plots.
    """

    needs_parts = True
    limited_by = ("explicit",)
    jacobian_use = "exact, of the diffusion"

    def __init__(
        self,
        explicit_a: Rows,
        explicit_b: Entries,
        implicit_a: Rows,
        implicit_b: Entries,
        order: int,
        embedded_b: Entries | None = None,
        embedded_order: int | None = None,
        dense: Rows | None = None,
        name: str = "imex",
    ) -> None:
        self.name, self.stages = str(name), len(checks.listed(explicit_b, "explicit_b"))
        self.parts = [
            self._part("explicit_", explicit_a, explicit_b),
            self._part("implicit_", implicit_a, implicit_b),
        ]
        (_, self.explicit_a, self.explicit_b), (_, self.implicit_a, self.implicit_b) = self.parts
        for part in self.parts:
            if part.leaves_the_step:
                raise InputError(
                    f"the row sums of {part.prefix}a must lie from 0 to 1, whatever the order, "
                    "since a system is never evaluated outside its time span"
                )
        self._adopt(order, embedded_b, embedded_order, dense, _HIGHEST_ORDER)

    def amplification(self, explicit: Rate, implicit: Rate) -> Rate:
        """Return the factor by which a step multiplies y in y' = (explicit + implicit) y / dt."""
        return self._factor(explicit, implicit)
