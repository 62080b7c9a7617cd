"""The IMEX scheme of Simeoni, Scanu, Pera and Mascia, for any model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.discretization.jit import compiled
from gg_mol.discretization.kernels import call
from gg_mol.discretization.system import FACTORIZATIONS, RHS, System
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper
from gg_mol.integration.control import FixedSteps
from gg_mol.integration.imex_methods import EULER
from gg_mol.integration.one_step import OneStepStepper
from gg_mol.integration.vectors import is_within

_UNKNOWNS_A_CALL = 2_000_000  # some milliseconds of work, so that Ctrl-C and progress stay live
_INSTALL_CHOLMOD = 'sudo apt-get install libsuitesparse-dev && pip install ".[cholmod]"'


class PaperIMEX(Integrator):
    """Reactions by forward Euler, then diffusion by backward Euler with lagged diffusivities.

    The diffusivities see the new values of the fields that do not diffuse, and the old values of
    those that do, so each field needs one tridiagonal solve. A System from callables has no
    diffusivities to lag: its implicit part is solved in full.
    """

    name = "paper-imex"
    order = 1
    needs_parts = True
    options = ("copy_ends", "linear_solver")
    stability = "diffusion: L-stable; reaction: explicit"
    jacobian_use = "none"
    amplification = EULER.amplification

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        if not isinstance(system, FiniteVolumeSystem):
            if settings.extra:
                raise InputError(f"{' and '.join(settings.extra)} need a Problem, not a System")
            return EULER.stepper(system, t_span, y, settings)
        kinds = {"thomas": _ThomasStepper, "cholmod": _CholmodStepper}
        name = checks.choice(settings.extra.get("linear_solver", "thomas"), kinds, "linear_solver")
        return kinds[name](self, system, t_span, y, settings)


@compiled
def _copy_ends(y: Array, fields: int) -> None:
    for i in range(fields):
        y[i] = y[fields + i]
        y[y.size - 1 - i] = y[y.size - 1 - fields - i]


@compiled
def _march(
    address: int,
    table: Array,
    cells: int,
    copied: int,
    earliest: float,
    latest: float,
    work: Array,
    low: Array,
    high: Array,
    t: float,
    dt: float,
    steps: int,
    y: Array,
    odd: Array,
    even: Array,
) -> int:
    """Step from `y` into `odd` and `even` in turn, and return how many steps stayed in range."""
    for step in range(steps):
        t_old = min(max(t + step * dt, earliest), latest)
        t_new = min(max(t + (step + 1) * dt, earliest), latest)
        out = even if step & 1 else odd
        call(address, (t_old, t_new, dt, table, cells, y, out, work))
        _copy_ends(out, copied)
        if not is_within(out, low, high):
            return step
        y = out
    return steps


class _PaperStepper(OneStepStepper):
    system: FiniteVolumeSystem
    control: FixedSteps

    def bind(self, address: int, columns: int, copy_in_kernel: bool) -> None:
        """Gather the arguments of `_march` that stay the same."""
        system, settings = self.system, self.settings
        copy_ends = settings.extra.get("copy_ends", False)
        if not isinstance(copy_ends, bool | np.bool_):
            raise InputError(f"copy_ends must be True or False, not {checks.quoted(copy_ends)}")
        self.copied = len(system.fields) if copy_ends else 0
        table = _without_end_faces(system) if copy_ends else system.table
        self.work = np.empty(system.cells * columns * len(system.equations.diffusion))
        self.constants = (
            *(address, table, system.cells, self.copied * copy_in_kernel, *system.window),
            *(self.work, settings.low, settings.high),
        )

    def count(self, steps: int) -> None:
        self.system.counts[RHS] += steps
        self.system.counts[FACTORIZATIONS] += steps

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        _march(*self.constants, t, dt, 1, y, y_new, y_new)
        self.count(1)
        return 0.0


class _ThomasStepper(_PaperStepper):
    def prepare(self) -> None:
        self.bind(self.system.kernels.semi_implicit_step, columns=1, copy_in_kernel=True)
        self.most_at_once = _UNKNOWNS_A_CALL // self.y.size

    def advance(self, horizon: float, most_steps: int) -> None:
        """Take all the whole steps up to `horizon` in one compiled call."""
        dt, left = self.control.dt, self.control.total - 1 - self.steps
        wanted = min(math.ceil((horizon - self.t) / dt), left, most_steps, self.most_at_once)
        if wanted > 1 and self.control.start + (self.steps + wanted - 1) * dt >= horizon:
            wanted -= 1  # the division rounded up
        taken = 0
        if wanted > 1:
            states = np.empty(self.y.size), np.empty(self.y.size)
            taken = _march(*self.constants, self.t, dt, wanted, self.y, *states)
        if not taken:  # the last step, or one that leaves the range, goes to the driver alone
            return super().advance(horizon, most_steps)
        self.count(taken)
        self.steps += taken
        self.t = self.control.start + self.steps * dt
        self.t_old, self.dt = self.t - dt, dt
        self.y, self.y_old = states[(taken - 1) % 2], states[taken % 2]


class _CholmodStepper(_PaperStepper):
    def prepare(self) -> None:
        from scipy import sparse

        wanted_for = "linear_solver='cholmod'"
        self.cholmod = checks.optional_module("sksparse.cholmod", wanted_for, _INSTALL_CHOLMOD)
        self.bind(self.system.kernels.semi_implicit_rows, columns=2, copy_in_kernel=False)
        ones = np.ones(self.system.cells)
        # CHOLMOD reads the lower triangle alone; the kernel's rows are symmetric, as it needs.
        self.matrix = sparse.csc_matrix(sparse.diags([ones, ones[1:]], [0, -1]))
        self.factor: Any = self.cholmod.analyze(self.matrix)

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        super().attempt(t, dt, y, y_new, retry)
        cells = self.system.cells
        rows, state = self.work.reshape(cells, -1), y_new.reshape(cells, -1)
        for column, diffusion in enumerate(self.system.equations.diffusion):
            weight, coupling = rows[:, 2 * column], rows[:, 2 * column + 1]
            self.matrix.data[0::2] = weight + coupling + np.append(0, coupling[:-1])
            self.matrix.data[1::2] = -coupling[:-1]
            try:
                self.factor.cholesky_inplace(self.matrix)
            except self.cholmod.CholmodNotPositiveDefiniteError:
                raise StepFailure("the diffusion matrix is not positive definite") from None
            state[:, diffusion.field] = self.factor(state[:, diffusion.field])
        _copy_ends(y_new, self.copied)
        return 0.0


def _without_end_faces(system: FiniteVolumeSystem) -> Array:
    """Close the faces of the end cells: no flux crosses between a cell and its copy."""
    equations, table = system.equations, system.table.copy()
    if system.cells < 3 or any(end is not None for d in equations.diffusion for end in d.ends):
        raise InputError("copy_ends needs zero flux at both ends, and at least 3 cells")
    rows = table[len(equations.layout.header) :].reshape(system.cells, -1)
    for diffusion in equations.diffusion:
        rows[[0, -2], equations.layout.row[f"conductance{diffusion.field}"]] = 0
    return table
