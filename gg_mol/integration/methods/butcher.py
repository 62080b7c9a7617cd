"""Explicit and diagonally implicit Runge-Kutta methods as data, on the whole system."""

from __future__ import annotations

import numpy as np

from gg_mol import checks
from gg_mol.integration.methods.order_conditions import CLOSE
from gg_mol.integration.methods.tableaux import Entries, Rows, RungeKutta
from gg_mol.integration.stepping.stability import STIFF, Rate

_HIGHEST_ORDER = 10


class ButcherTableau(RungeKutta):
    """An explicit or diagonally implicit Runge-Kutta method, given by its coefficients.

    Entries are numbers, or strings such as ``"1/3"``, and rows may leave out trailing zeros. The
    stage times c are the row sums of `a`.

    If the last row of `a` equals `b`, and no stage but the first is explicit, the method is stiffly
    accurate. It can then solve models with algebraic fields or a storage.

    Parameters
    ----------
    a : matrix
        The Runge-Kutta matrix, which must be lower triangular.
    b : vector
        The weights.
    order : int
        The order of the method. All order conditions up to it are checked.
    embedded_b, embedded_order : optional
        The weights and the order of an embedded method, which make adaptive steps possible.
    dense : matrix, optional
        A continuous extension, with the weights ``sum_k dense[j][k] theta^(k + 1)``. Without it,
        output inside a step comes from an extra, shorter step of the method.
    name : str
        The name in tables and plots.

    Examples
    --------
    >>> heun = gg.ButcherTableau(a=[[0], [1]], b=["1/2", "1/2"], order=2, name="heun")
    >>> decay = gg.System(lambda t, y: -y, [1.0], (0, 1))
    >>> gg.solve(decay, heun, dt=0.5).y[-1]
    array([0.390625])
    """

    def __init__(
        self,
        a: Rows,
        b: Entries,
        order: int,
        embedded_b: Entries | None = None,
        embedded_order: int | None = None,
        dense: Rows | None = None,
        name: str = "runge-kutta",
    ) -> None:
        self.name, self.stages = str(name), len(checks.listed(b, "b"))
        self.parts = [self._part("", a, b)]
        _, self.a, self.b = self.parts[0]
        self._adopt(order, embedded_b, embedded_order, dense, _HIGHEST_ORDER)
        diagonal, ends_on_a_stage = self.a.diagonal(), np.allclose(self.a[-1], self.b, 0, CLOSE)
        self.takes_mass = bool(ends_on_a_stage and diagonal[1:].all() and diagonal[-1])
        self.jacobian_use = "exact, new at each step" if diagonal.any() else "none"
        if np.abs(self.amplification(STIFF)) > 1:
            self.limited_by = ("whole",)

    def amplification(self, z: Rate) -> Rate:
        """Return the factor by which a step multiplies the solution of y' = (z/dt) y."""
        return self._factor(z)

    @property
    def takes_storage(self) -> bool:
        """Whether it is stiffly accurate, and so can solve a model with a storage."""
        return self.takes_mass

    @property
    def damps_stiff_modes(self) -> bool:
        """Whether it is stiffly accurate, and a step all but removes a stiff mode."""
        return self.takes_mass and bool(np.abs(self.amplification(STIFF)) < 1e-3)
