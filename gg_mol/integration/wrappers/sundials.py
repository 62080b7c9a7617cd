"""SUNDIALS' IDA and CVODE, through scikit-sundae or scikits.odes."""

from __future__ import annotations

import functools
import os
import re
import sys
import threading
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any, TextIO

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import deferred_interrupts
from gg_mol.integration.contract import Integrator, StepFailure, Stepper, StepperTask
from gg_mol.integration.stepping.control import first_step, linear_tolerance, lumped_shares
from gg_mol.integration.stepping.newton import NewtonJacobian
from gg_mol.systems import constraints
from gg_mol.systems.arrays import shifted_solver
from gg_mol.systems.view import SystemView

_Rates = Callable[[float, Array], Array]

_LEAST_CELLS = 16  # for a band solver
_INSTALL_SUNDAE = (
    "conda install -c conda-forge scikit-sundae (or, with a C compiler and SUNDIALS 7: pip install "
    "scikit-sundae)"
)
_INSTALL_ODES = (
    'sudo apt-get install --no-install-recommends libsundials-dev && pip install ".[odes]" '
    '(with SUNDIALS 7: pip install ".[odes7]")'
)
_LOG, _LOG_LOCK = "SUNLOGGER_WARNING_FILENAME", threading.RLock()
_REPORT = re.compile(r"\s*\[\w+, Error: -?\d+\]")


class SundialsMethod(Integrator):
    """Variable-order BDF: `solver` is "ida" or "cvode", from scikits.odes if `odes`."""

    takes_fixed_steps = False
    is_wrapped = True
    options = ("max_order",)
    stability = "A-stable to order 2, then A(alpha)"

    def __init__(self, solver: str, odes: bool, jacobian_use: str) -> None:
        self.name = solver + "-odes" * odes
        self.solver, self.odes, self.jacobian_use = solver, odes, jacobian_use
        self.takes_mass = self.takes_storage = solver == "ida"  # a storage becomes a constraint

    @property
    def takes_linear_solver(self) -> bool:
        """scikits.odes has only its own band solver."""
        return not self.odes

    def _new_stepper(self, task: StepperTask) -> Stepper:
        from gg_mol.integration.wrappers.adapters import for_band_solver, with_amounts

        if task.system.has_storage:
            return with_amounts(self._new_stepper, task)
        if not self.odes and (task.system.solver or not _suits_band(task.system)):
            return _SundaeStepper(self, task)
        make = functools.partial(_OdesStepper if self.odes else _SundaeBandStepper, self)
        return for_band_solver(self.name, make, task)


def _suits_band(system: SystemView) -> bool:
    """Say whether a system has a known, narrow band, and is much longer than that is wide."""
    from gg_mol.linear.arrays.lu import suits_band_solver

    has_general_mass = system.mass is not None and not system.fields
    if system.is_bordered or has_general_mass or system.layout.cells < _LEAST_CELLS:
        return False
    pattern = system.sparsity
    return pattern is not None and suits_band_solver(pattern, system.layout.count)


class _SundialsStepper(Stepper):
    """Works in the time s, from 0 to 1, because scikits.odes rounds its stop time to float32."""

    jacobian: NewtonJacobian

    def __init__(self, method: SundialsMethod, task: StepperTask) -> None:
        super().__init__(*task)
        system, settings = task.system, task.settings
        self.method, self.is_ida = method, method.solver == "ida"
        self.origin, self.span, self.s, self.s_old = self.t, self.end - self.t, 0.0, 0.0
        # Close to zero, slopes change by orders of magnitude, and an old Jacobian misleads both.
        self.may_freeze = (system.can_be_steep and not self.is_ida) or settings.shares is not None
        self.went_back = False
        self.start_solver()

    def start_solver(self) -> None:
        settings, y = self.settings, self.y
        max_order = checks.count(settings.extra.get("max_order", 5), "max_order", 1, 5)
        max_step = settings.max_step / self.span if settings.max_step < self.span else 0.0
        start, first = [y.copy()], 0.0
        if self.is_ida:  # its own first step uses only y', and it shortens that only ten times
            start.append(slope := self.span * constraints.slope(self.system, self.t, y))
            rate = np.sqrt(np.mean((slope / (settings.atol + settings.rtol * np.abs(y))) ** 2))
            ours = first_step(StepperTask.left_to(self), 1 / 2)
            if (shorter := min(ours, settings.max_step) / self.span) < 0.5 / max(rate, 500):
                first = shorter
        self.solver = self.create(max_order, max_step, first)
        self.solver.init_step(self.s, *start)

    @abstractmethod
    def create(self, max_order: int, max_step: float, first_step: float) -> Any:
        """Return the back end's solver. A step of 0 leaves the choice to it."""

    @abstractmethod
    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        """Go to `s`, or one step towards it, and return the time and state reached."""

    def time(self, s: float) -> float:
        return self.origin + s * self.span

    def equations(self, rates: _Rates) -> Callable[..., Array]:
        """Return IDA's residual or CVODE's right-hand side in the time s, given `rates` in t."""
        origin, span, mass = self.origin, self.span, self.system.mass
        if not self.is_ida:
            return lambda s, y, out: np.multiply(rates(origin + s * span, y), span, out)
        return lambda s, y, yp, out: np.subtract(
            yp if mass is None else mass @ yp, span * rates(origin + s * span, y), out
        )

    def next_step(self) -> tuple[float, Array]:
        s, y = self.run(1.0, True)
        if s == self.s and self.went_back:  # that call only returned to the step's end
            s, y = self.run(1.0, True)
        self.went_back = False
        if s == self.s and not self.is_ida:  # CVODE would go on, and print warnings from C
            raise StepFailure("the step size fell to the level of round-off")
        return s, y

    def advance(self) -> None:
        s, y = self.next_step()
        # CVODE keeps a Jacobian for 50 steps, and takes one small correction for convergence.
        dt = (s - self.s) * self.span
        if self.may_freeze and self.jacobian.is_far_too_steep(self.time(s), dt, self.y, y):
            self.start_solver()
            s, y = self.next_step()
        self.s_old, self.s, self.y = self.s, s, y
        self.t = self.end if s >= 1 else min(self.origin + s * self.span, self.end)
        self.steps += 1

    def interpolate(self, t: float) -> Array:
        s = (t - self.origin) / self.span
        if s >= self.s:
            return self.y
        self.went_back = True
        return self.run(max(s, self.s_old), one_step=False)[1]


class _SundaeStepper(_SundialsStepper):
    """Uses scikit-sundae, with our LU of a `_NewtonMatrix`."""

    def linear_solver(self, module: ModuleType) -> tuple[_Rates, dict[str, object]]:
        """Return the right-hand side to use, and the options that choose the linear solver."""
        newton = _NewtonMatrix(self)
        self.jacobian = newton.jacobian
        precond, jactimes = newton.for_ida(module) if self.is_ida else newton.for_cvode(module)
        options = {"linsolver": "gmres", "krylov_dim": 1, "precond": precond, "jactimes": jactimes}
        return self.system.rhs, options

    def create(self, max_order: int, max_step: float, first_step: float) -> Any:
        wanted_for, name = f"the method {self.method.name!r}", self.method.solver
        module = getattr(checks.optional_module("sksundae", wanted_for, _INSTALL_SUNDAE), name)
        rates, options = self.linear_solver(module)
        shares = lumped_shares(self.system.layout, self.settings.rtol)
        atol = shares * self.settings.atol
        return getattr(module, name.upper())(
            self.equations(rates),
            rtol=shares.min() * self.settings.rtol,  # it takes only one
            atol=float(atol[0]) if (atol == atol[0]).all() else atol,  # it checks each in Python
            max_order=max_order,
            max_step=max_step,
            first_step=first_step,
            **options,
        )

    def running(self) -> AbstractContextManager[object]:
        return _WITHOUT_REPORTS

    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        result = self.solver.step(s, "onestep", 1.0) if one_step else self.solver.step(s)
        if not result.success:
            raise StepFailure(f"SUNDIALS reports: {result.message.rstrip('.')}")
        return result.t, result.y


class _SundaeBandStepper(_SundaeStepper):
    """Uses SUNDIALS' own band LU, on the exact Jacobian."""

    unknown_counts = ("factorizations",)

    def linear_solver(self, module: ModuleType) -> tuple[_Rates, dict[str, object]]:
        from gg_mol.integration.wrappers.adapters import BandJacobian, ExactDifferences

        band = BandJacobian(self)
        lower, upper = max(band.lower, 1), max(band.upper, 1)
        upper += lower + upper + 1 == len(self.system.fields)  # or one field would be a group
        self.jacobian = band.jacobian
        rates = ExactDifferences(self.system, band.jacobian, lower + upper + 1).rates
        return rates, {"linsolver": "band", "lband": lower, "uband": upper}


class _NewtonMatrix:
    """``shift*mass - span*J``, factored for an earlier shift, and rescaled as SUNDIALS does it.

    Our LU takes any pattern, and poses as one iteration of GMRES: it is the preconditioner, and
    the preconditioned operator is the identity. The back end's sparse solver would need the
    pattern in advance, and kills the process if a run ends early.
    """

    def __init__(self, stepper: _SundialsStepper) -> None:
        self.system, self.origin, self.span = stepper.system, stepper.origin, stepper.span
        self.jacobian, self.was_multiplied = NewtonJacobian(self.system, stepper.settings), False
        self.tolerance = linear_tolerance(stepper.settings)

    def factor(self, s: float, y: Array, shift: float, is_new: bool) -> None:
        if is_new:
            self.matrix = -self.span * self.jacobian(self.origin + s * self.span, y)
        self.factored, self.solver = shift, shifted_solver(self.system, self.matrix, shift)

    def solve(self, load: Array, shift: float, factor: float = 1.0) -> Array:
        """Return `factor` times the solution; or undo `times`, if that came just before."""
        was_multiplied, self.was_multiplied = self.was_multiplied, False
        if was_multiplied:
            return load
        return self.solver(load, self.tolerance).x * (2 * factor / (1 + shift / self.factored))

    def times(self, out: Array, result: Array | float) -> None:
        """Stand in for a product, which GMRES only ever hands straight back to `solve`."""
        self.was_multiplied, out[:] = True, result

    def for_ida(self, ida: ModuleType) -> tuple[object, object]:
        precond = ida.IDAPrecond(
            lambda s, y, yp, res, cj: self.factor(s, y, cj, is_new=True),
            lambda s, y, yp, res, r, z, cj, tol: np.copyto(z, self.solve(r, cj)),
        )
        return precond, ida.IDAJacTimes(None, lambda s, y, yp, res, v, out, cj: self.times(out, v))

    def for_cvode(self, cvode: ModuleType) -> tuple[object, object]:
        # CVODE's own matrix is gamma times ours, and it takes gamma times the product from v.
        def setup(s: float, y: Array, yp: Array, reuse: bool, new: list[int], gamma: float) -> None:
            self.factor(s, y, 1 / gamma, not reuse)
            new[0] = int(not reuse)

        precond = cvode.CVODEPrecond(
            setup,
            lambda s, y, yp, r, z, gamma, tol, _: np.copyto(z, self.solve(r, 1 / gamma, 1 / gamma)),
        )
        return precond, cvode.CVODEJacTimes(None, lambda s, y, yp, v, out: self.times(out, 0))


class _ReportFilter:
    """Keeps scikit-sundae's reports off stdout: it prints them, and also returns them.

    It stands in for stdout within a ``with``, in any number of threads. All else passes through.
    """

    def __init__(self) -> None:
        self._lock, self._depth, self._was_report = threading.Lock(), 0, False
        self._stream: TextIO = sys.stdout

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if sys.stdout not in (self, None):
                self._stream, sys.stdout = sys.stdout, self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth and sys.stdout is self:
                sys.stdout = self._stream

    def write(self, text: str) -> int:
        ends_report, self._was_report = self._was_report and text == "\n", bool(_REPORT.match(text))
        return len(text) if ends_report or self._was_report else self._stream.write(text)

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


_WITHOUT_REPORTS = _ReportFilter()


class _OdesStepper(_SundialsStepper):
    """Uses scikits.odes and its band solver, to which IDA cannot be given a Jacobian."""

    raised: BaseException | None = None

    def start_solver(self) -> None:
        # SUNDIALS 7 prints warnings from C, unless this names a file while a solver is being made.
        with _LOG_LOCK:
            is_ours = _LOG not in os.environ
            os.environ.setdefault(_LOG, os.devnull)
            try:
                super().start_solver()
            finally:
                if is_ours:
                    del os.environ[_LOG]

    def create(self, max_order: int, max_step: float, first_step: float) -> Any:
        from gg_mol.integration.wrappers.adapters import BandJacobian

        name = self.method.solver
        wanted_for = f"the method {self.method.name!r}"
        module = checks.optional_module(f"scikits_odes_sundials.{name}", wanted_for, _INSTALL_ODES)
        self.unknown_counts = ("factorizations", *["jacobians"] * self.is_ida)
        band = BandJacobian(self)
        self.jacobian = band.jacobian
        equations = self.equations(self.system.rhs)

        def rhs(s: float, y: Array, out: Array) -> int:
            return self.caught(equations, s, y, out)

        def residual(s: float, y: Array, yp: Array, out: Array) -> int:
            return self.caught(equations, s, y, yp, out)

        def jacobian(s: float, y: Array, slope: Array, out: Array) -> int:
            return self.caught(lambda: np.multiply(self.span, band(self.time(s), y), out))

        return getattr(module, name.upper())(
            residual if self.is_ida else rhs,
            old_api=False,
            rtol=self.settings.rtol,
            atol=self.settings.atol,
            order=max_order,
            max_step_size=max_step,
            first_step_size=first_step,
            linsolver="band",
            lband=band.lower,
            uband=band.upper,
            tstop=1.0,
            err_handler=lambda code, module, function, message, data: None,
            **({} if self.is_ida else {"jacfn": jacobian}),
        )

    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        self.solver.set_options(one_step_compute=one_step)
        # Python acts on Ctrl-C as it enters the next callback, before any `try` could catch it.
        with deferred_interrupts():
            try:
                result = self.solver.step(s)
            finally:
                if self.raised:
                    raise self.raised from self.raised.__cause__
        if result.flag < 0:
            raise StepFailure(f"SUNDIALS reports: {result.message.rstrip('.')}")
        return float(result.values.t), np.array(result.values.y)

    def caught(self, callback: Callable[..., object], *arguments: object) -> int:
        """Run a callback. Its exception is kept for `run`, as the back end would swallow it."""
        if not self.raised:
            try:
                callback(*arguments)
                return 0
            except BaseException as error:
                self.raised = error
        return -1
