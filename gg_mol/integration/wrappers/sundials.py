"""SUNDIALS' IDA and CVODE, through scikit-sundae or scikits.odes."""

from __future__ import annotations

import functools
import signal
import threading
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.discretization.system import FACTORIZATIONS, System
from gg_mol.integration.contract import Integrator, Settings, StepFailure, Stepper
from gg_mol.integration.linearization import NewtonJacobian
from gg_mol.integration.wrappers.quiet import without_reports

_INSTALL_SUNDAE = (
    "conda install -c conda-forge scikit-sundae (or, with a C compiler and SUNDIALS 7: pip install "
    "scikit-sundae)"
)
_INSTALL_ODES = (
    'sudo apt-get install --no-install-recommends libsundials-dev && pip install ".[odes]" '
    '(with SUNDIALS 7: pip install ".[odes7]")'
)


class SundialsMethod(Integrator):
    """Variable-order BDF: `solver` is "ida" or "cvode", from scikits.odes if `odes`."""

    takes_fixed_steps = False
    options = ("max_order",)
    stability = "A-stable to order 2, then A(alpha)"

    def __init__(self, solver: str, odes: bool, jacobian_use: str) -> None:
        self.name = solver + "-odes" * odes
        self.solver, self.odes, self.jacobian_use = solver, odes, jacobian_use

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        from gg_mol.integration.wrappers.scaling import in_like_units

        if not self.odes:
            return _SundaeStepper(self, system, t_span, y, settings)
        return in_like_units(functools.partial(_OdesStepper, self), system, t_span, y, settings)


class _SundialsStepper(Stepper):
    """Works in the time s, from 0 to 1, because scikits.odes rounds its stop time to float32."""

    def __init__(
        self,
        method: SundialsMethod,
        system: System,
        t_span: tuple[float, float],
        y: Array,
        settings: Settings,
    ) -> None:
        super().__init__(system, t_span, y, settings)
        self.method, self.is_ida = method, method.solver == "ida"
        self.origin, self.span, self.s, self.s_old = self.t, self.end - self.t, 0.0, 0.0
        self.raised: BaseException | None = None
        self.went_back = False
        max_order = checks.count(settings.extra.get("max_order", 5), "max_order", 1, 5)
        max_step = settings.max_step / self.span if settings.max_step < self.span else 0.0
        self.solver = self.create(max_order, max_step)
        start = (y.copy(), self.slope(0.0, y)) if self.is_ida else (y.copy(),)
        with self.guarded():
            self.solver.init_step(0.0, *start)

    @abstractmethod
    def create(self, max_order: int, max_step: float) -> Any:
        """Return the back end's solver."""

    @abstractmethod
    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        """Go to `s`, or one step towards it, and return the time and state reached."""

    def time(self, s: float) -> float:
        return self.origin + s * self.span

    def slope(self, s: float, y: Array) -> Array:
        return self.span * self.system.rhs(self.time(s), y)

    def fill(self, out: Array, compute: Callable[[], Any]) -> int:
        """Run a callback. Its exception is kept for `guarded`, as a back end might swallow it."""
        if not self.raised:
            try:
                out[...] = compute()
                return 0
            except BaseException as error:
                self.raised = error
        return self.abort()

    def abort(self) -> int:
        return -1

    def equations(self) -> Callable[..., int]:
        """Return the residual or right-hand side, as the plain function that back ends want."""
        if self.is_ida:
            return lambda s, y, yp, out: self.fill(out, lambda: yp - self.slope(s, y))
        return lambda s, y, out: self.fill(out, lambda: self.slope(s, y))

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Raise afterwards what a callback raised, Ctrl-C included."""

        def keep_interrupt(*_: object) -> None:
            self.raised = KeyboardInterrupt()

        # Python acts on a signal as it enters the next callback, before any `try` could catch it.
        defer = threading.current_thread() is threading.main_thread()
        defer = defer and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if defer:
            signal.signal(signal.SIGINT, keep_interrupt)
        try:
            yield
        finally:
            if defer:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            if self.raised:
                raise self.raised from self.raised.__cause__

    def advance(self) -> None:
        with self.guarded():
            s, y = self.run(1.0, one_step=True)
            if s == self.s and self.went_back:  # that call only returned to the step's end
                s, y = self.run(1.0, one_step=True)
        if s == self.s and not self.is_ida:  # CVODE would go on, and print warnings from C
            raise StepFailure("the step size fell to the level of round-off")
        self.went_back = False
        self.s_old, self.s, self.y = self.s, s, y
        self.t = self.end if s >= 1 else min(self.time(s), self.end)
        self.steps += 1

    def interpolate(self, t: float) -> Array:
        s = (t - self.origin) / self.span
        if s >= self.s:
            return self.y
        self.went_back = True
        with self.guarded():
            return self.run(max(s, self.s_old), one_step=False)[1]


class _NewtonMatrix:
    """``shift*I - span*J``, factored for an earlier shift, and rescaled as SUNDIALS does it."""

    def __init__(self, system: System, settings: Settings, span: float) -> None:
        self.counts, self.fields, self.span = system.counts, len(system.fields), span
        self.jacobian = NewtonJacobian(system, settings)

    def factor(self, t: float, y: Array, shift: float, is_new: bool) -> int:
        from gg_mol.integration.linear import factorize

        if is_new:
            self.matrix = -self.span * self.jacobian(t, y)
        self.counts[FACTORIZATIONS] += 1
        self.factored, self.solver = shift, factorize(self.matrix, shift, self.fields)
        return 0

    def solve(self, load: Array, shift: float) -> Array:
        self.shift, self.scale = shift, (1 + shift / self.factored) / 2
        return self.solver(load) / self.scale

    def times(self, v: Array) -> Array:
        """Undo the last `solve`."""
        return self.scale * (self.factored * v + self.matrix @ v)


class _SundaeStepper(_SundialsStepper):
    """Solves with our own LU, in O(N) memory, by posing it as one iteration of GMRES.

    The LU is the preconditioner, and its own matrix is the operator. More iterations could only
    follow round-off, and then GMRES breaks down and passes a step with no correction at all.
    """

    def create(self, max_order: int, max_step: float) -> Any:
        wanted_for = f"the method {self.method.name!r}"
        sksundae = checks.optional_module("sksundae", wanted_for, _INSTALL_SUNDAE)
        self.newton = _NewtonMatrix(self.system, self.settings, self.span)
        return (sksundae.ida.IDA if self.is_ida else sksundae.cvode.CVODE)(
            self.equations(),
            rtol=self.settings.rtol,
            atol=self.settings.atol,
            max_order=max_order,
            max_step=max_step,
            linsolver="gmres",
            krylov_dim=1,
            **self.for_ida(sksundae.ida) if self.is_ida else self.for_cvode(sksundae.cvode),
        )

    def for_ida(self, ida: Any) -> dict[str, Any]:
        newton = self.newton

        def setup(s: float, y: Array, yp: Array, residual: Array, cj: float) -> None:
            self.fill(np.empty(1), lambda: newton.factor(self.time(s), y, cj, is_new=True))

        def solve(s: float, y: Any, yp: Any, res: Any, r: Any, z: Any, cj: float, tol: Any) -> None:
            self.fill(z, lambda: newton.solve(r, cj))

        def times(s: float, y: Any, yp: Any, res: Any, v: Array, out: Array, cj: float) -> None:
            self.fill(out, lambda: newton.times(v))

        return {"precond": ida.IDAPrecond(setup, solve), "jactimes": ida.IDAJacTimes(None, times)}

    def for_cvode(self, cvode: Any) -> dict[str, Any]:
        newton = self.newton  # CVODE's own matrix is gamma times it

        def setup(s: float, y: Array, yp: Array, reuse: bool, new: Any, gamma: float) -> None:
            self.fill(np.empty(1), lambda: newton.factor(self.time(s), y, 1 / gamma, not reuse))
            new[0] = int(not reuse)

        def solve(
            s: float, y: Any, yp: Any, r: Any, z: Any, gamma: float, tol: Any, _: Any
        ) -> None:
            self.fill(z, lambda: newton.solve(r, 1 / gamma) / gamma)

        def times(s: float, y: Array, yp: Array, v: Array, out: Array) -> None:
            self.fill(out, lambda: newton.shift * v - newton.times(v))

        precond, jactimes = cvode.CVODEPrecond(setup, solve), cvode.CVODEJacTimes(None, times)
        return {"precond": precond, "jactimes": jactimes}

    def abort(self) -> int:
        raise RuntimeError("a callback failed")  # scikit-sundae ignores what a callback returns

    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        with without_reports:
            result = self.solver.step(s, "onestep", 1.0) if one_step else self.solver.step(s)
        if not result.success:
            raise StepFailure(f"SUNDIALS reports: {result.message.rstrip('.')}")
        return float(result.t), result.y


class _OdesStepper(_SundialsStepper):
    """Uses the band solver, to which IDA cannot be given a Jacobian."""

    def create(self, max_order: int, max_step: float) -> Any:
        from gg_mol.integration.wrappers.band import BandJacobian

        name = self.method.solver
        wanted_for = f"the method {self.method.name!r}"
        module = checks.optional_module(f"scikits_odes_sundials.{name}", wanted_for, _INSTALL_ODES)
        self.unknown_counts = (
            ("factorizations", "jacobians") if self.is_ida else ("factorizations",)
        )
        band = BandJacobian(self.system, self.settings, self.t, self.y)

        def jacobian(s: float, y: Array, slope: Array, out: Array) -> int:
            return self.fill(out, lambda: self.span * band(self.time(s), y))

        return getattr(module, name.upper())(
            self.equations(),
            old_api=False,
            rtol=self.settings.rtol,
            atol=self.settings.atol,
            order=max_order,
            max_step_size=max_step,
            linsolver="band",
            lband=band.lower,
            uband=band.upper,
            tstop=1.0,
            err_handler=lambda code, module, function, message, data: None,
            **({} if self.is_ida else {"jacfn": jacobian}),
        )

    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
        self.solver.set_options(one_step_compute=one_step)
        result = self.solver.step(s)
        if result.flag < 0:
            raise StepFailure(f"SUNDIALS reports: {result.message.rstrip('.')}")
        return float(result.values.t), np.array(result.values.y)
