"""SUNDIALS' IDA and CVODE, through scikit-sundae or scikits.odes."""

from __future__ import annotations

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
        return (_OdesStepper if self.odes else _SundaeStepper)(self, system, t_span, y, settings)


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
            if s == self.s:  # after an interpolation, the first call only returns to the step's end
                s, y = self.run(1.0, one_step=True)
        self.s_old, self.s, self.y = self.s, s, y
        self.t = self.end if s >= 1 else min(self.time(s), self.end)
        self.steps += 1

    def interpolate(self, t: float) -> Array:
        s = (t - self.origin) / self.span
        if s >= self.s:
            return self.y
        with self.guarded():
            return self.run(max(s, self.s_old), one_step=False)[1]


class _SundaeStepper(_SundialsStepper):
    """Uses GMRES with an exact LU as preconditioner: the only way there that takes O(N) memory."""

    def create(self, max_order: int, max_step: float) -> Any:
        import sksundae

        from gg_mol.integration.linear import factorize

        self.jacobian: Any = None
        scratch = np.zeros(1)

        def refresh(s: float, y: Array, reuse: bool, shift: float) -> int:
            if not reuse:
                self.jacobian = -self.span * self.system.jacobian(self.time(s), y)
            self.system.counts[FACTORIZATIONS] += 1
            self.shift, self.solve = shift, factorize(self.jacobian, shift)
            return not reuse

        def ida_setup(s: float, y: Array, yp: Array, residual: Array, cj: float) -> None:
            self.fill(scratch, lambda: refresh(s, y, False, cj))

        def cvode_setup(s: float, y: Array, yp: Array, reuse: bool, new: Any, gamma: float) -> None:
            self.fill(scratch, lambda: refresh(s, y, reuse, 1 / gamma))
            new[0] = int(not reuse)

        if self.is_ida:
            kind = sksundae.ida.IDA
            preconditioner = sksundae.ida.IDAPrecond(
                ida_setup,
                lambda s, y, yp, residual, r, z, cj, delta: self.fill(z, lambda: self.solve(r)),
            )
        else:
            kind = sksundae.cvode.CVODE
            preconditioner = sksundae.cvode.CVODEPrecond(
                cvode_setup,
                lambda s, y, yp, r, z, gamma, delta, side: self.fill(
                    z, lambda: self.shift * self.solve(r)
                ),
            )
        return kind(
            self.equations(),
            rtol=self.settings.rtol,
            atol=self.settings.atol,
            max_order=max_order,
            max_step=max_step,
            linsolver="gmres",
            precond=preconditioner,
        )

    def abort(self) -> int:
        raise RuntimeError("a callback failed")  # scikit-sundae ignores what a callback returns

    def run(self, s: float, one_step: bool) -> tuple[float, Array]:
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
        band = BandJacobian(self.system, self.t, self.y)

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
