"""The IMEX scheme of Simeoni, Scanu, Pera and Mascia, for any model."""

from __future__ import annotations

from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.discretization.finite_volumes import FiniteVolumeSystem
from gg_mol.discretization.jit import compiled, jitable
from gg_mol.discretization.kernels import call
from gg_mol.discretization.semi_implicit_source import WORK_ARRAYS
from gg_mol.discretization.system import FACTORIZATIONS, RHS, System
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper
from gg_mol.integration.control import FixedSteps
from gg_mol.integration.methods.imex_coefficients import EULER
from gg_mol.integration.one_step import OneStepStepper
from gg_mol.integration.output import Output, fraction_of_step
from gg_mol.integration.vectors import is_within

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


@jitable
def _copy_ends(y: Array, fields: int, cells: int) -> None:
    for field in range(fields):
        first, last = field * cells, (field + 1) * cells - 1
        y[first], y[last] = y[first + 1], y[last - 1]


@compiled
def _sprint(
    address: int,
    table: Array,
    cells: int,
    copied: int,
    earliest: float,
    latest: float,
    work: Array,
    low: Array,
    high: Array,
    schedule: Array,
    states: Array,
    saved: int,
    start: float,
    dt: float,
    first: int,
    steps: int,
    y: Array,
    y_new: Array,
) -> tuple[int, int]:
    """Take steps from the one numbered `first`, swapping `y` and `y_new` after each.

    Both are ordered field by field. Returns `steps` and the next row of `states`; or, if a state
    before the last left the range, the number of steps up to that one.
    """
    fields = y.size // cells
    for step in range(steps):
        t_old, t_new = start + (first + step) * dt, start + (first + step + 1) * dt
        times = (min(max(t_old, earliest), latest), min(max(t_new, earliest), latest))
        # The kernel checks the range of the state that it reads, which costs next to nothing.
        if call(address, (*times, dt, table, cells, low, high, y, y_new, work)) and step:
            return step - 1, saved
        _copy_ends(y_new, copied, cells)
        while schedule[saved, 0] <= t_new:
            theta, state = fraction_of_step(schedule, saved, t_old, t_new), states[saved]
            for field in range(fields):
                old, new = y[field * cells :], y_new[field * cells :]
                for i in range(cells):
                    state[fields * i + field] = (1 - theta) * old[i] + theta * new[i]
            saved += 1
        y, y_new = y_new, y
    return steps, saved


class _PaperStepper(OneStepStepper):
    system: FiniteVolumeSystem
    control: FixedSteps

    def bind(self, address: int, copy_in_kernel: bool) -> None:
        """Gather the arguments of `_sprint` that stay the same."""
        system = self.system
        copy_ends = self.settings.extra.get("copy_ends", False)
        if not isinstance(copy_ends, bool | np.bool_):
            raise InputError(f"copy_ends must be True or False, not {checks.quoted(copy_ends)}")
        self.copied = len(system.fields) if copy_ends else 0
        table = _without_end_faces(system) if copy_ends else system.table
        self.work = np.zeros(WORK_ARRAYS * len(system.equations.diffusion) * (system.cells + 1) + 1)
        copied = self.copied * copy_in_kernel
        self.constants = (address, table, system.cells, copied, *system.window, self.work)
        no_times = np.full((1, 3), np.inf)
        self.no_output = (self.y, self.y, no_times, no_times, 0)

    def by_field(self, y: Array) -> Array:
        return y.reshape(self.system.cells, -1).T.flatten()

    def by_cell(self, y: Array) -> Array:
        return y.reshape(-1, self.system.cells).T.flatten()

    def finish(self, y: Array) -> None:
        """Do what the kernel left undone to a new state, ordered field by field."""

    def count(self, steps: int) -> None:
        self.system.counts[RHS] += steps
        self.system.counts[FACTORIZATIONS] += steps

    def attempt(self, t: float, dt: float, y: Array, y_new: Array, retry: bool) -> float:
        new = np.empty(y.size)
        _sprint(*self.constants, *self.no_output, t, dt, 0, 1, self.by_field(y), new)
        self.finish(new)
        y_new[:] = self.by_cell(new)
        self.count(1)
        return 0.0


class _ThomasStepper(_PaperStepper):
    def prepare(self) -> None:
        self.bind(self.system.kernels.semi_implicit_step, copy_in_kernel=True)

    def sprint(self, output: Output, most_steps: int) -> None:
        start, dt = self.control.start, self.control.dt
        steps = min(most_steps, self.control.total - 1 - self.steps)  # the last may be shorter
        saving = (output.low, output.high, output.schedule, output.states, output.saved)
        while steps > 0:
            states = (self.by_field(self.y), np.empty(self.y.size))
            good, saved = _sprint(*self.constants, *saving, start, dt, self.steps, steps, *states)
            y = self.by_cell(states[steps % 2])
            if good == steps and is_within(y, output.low, output.high):
                self.count(steps)
                self.steps += steps
                self.t, self.y, output.saved = start + self.steps * dt, y, saved
                return
            steps = min(good, steps - 1)  # the last good state is overwritten, so take them again


class _CholmodStepper(_PaperStepper):
    def prepare(self) -> None:
        from scipy import sparse

        wanted_for = "linear_solver='cholmod'"
        self.cholmod = checks.optional_module("sksparse.cholmod", wanted_for, _INSTALL_CHOLMOD)
        self.bind(self.system.kernels.semi_implicit_rows, copy_in_kernel=False)
        ones = np.ones(self.system.cells)
        self.matrix = sparse.csc_matrix(sparse.diags([ones, ones[1:]], [0, -1]))
        self.factor: Any = self.cholmod.analyze(self.matrix)

    def finish(self, y: Array) -> None:
        volumes = self.system.problem.mesh.volumes
        faces = self.work[:-1].reshape(-1, WORK_ARRAYS, len(volumes) + 1)[:, 0]
        state = y.reshape(-1, len(volumes))
        for k, diffusion in zip(faces, self.system.equations.diffusion, strict=True):
            # CHOLMOD reads the lower triangle alone. Rows times their volumes are symmetric.
            self.matrix.data[0::2], self.matrix.data[1::2] = volumes + k[:-1] + k[1:], -k[1:-1]
            try:
                self.factor.cholesky_inplace(self.matrix)
            except self.cholmod.CholmodNotPositiveDefiniteError:
                raise StepFailure("the diffusion matrix is not positive definite") from None
            state[diffusion.field] = self.factor(volumes * state[diffusion.field])
        _copy_ends(y, self.copied, len(volumes))


def _without_end_faces(system: FiniteVolumeSystem) -> Array:
    """Close the faces of the end cells: no flux crosses between a cell and its copy."""
    equations, table = system.equations, system.table.copy()
    if system.cells < 3 or any(end is not None for d in equations.diffusion for end in d.ends):
        raise InputError("copy_ends needs zero flux at both ends, and at least 3 cells")
    columns = equations.layout.columns_of(table)
    for diffusion in equations.diffusion:
        columns[f"conductance{diffusion.field}"][[0, -2]] = 0
    return table
