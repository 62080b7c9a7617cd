"""IDA and CVODE through scikits.odes."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.wrappers.band import BandJacobian
from gg_mol.integration.wrappers.sundials_stepper import Solver, SundialsStepper
from gg_mol.interrupts import deferred_interrupts

_INSTALL_ODES = (
    'sudo apt-get install --no-install-recommends libsundials-dev && pip install ".[odes]" '
    '(with SUNDIALS 7: pip install ".[odes7]")'
)


_LOG, _LOG_LOCK = "SUNLOGGER_WARNING_FILENAME", threading.RLock()


class OdesStepper(SundialsStepper):
    """Uses the band solver, to which IDA cannot be given a Jacobian."""

    raised: BaseException | None = None

    def begin(self) -> None:
        # SUNDIALS 7 prints warnings from C, unless this names a file while a solver is being made.
        with _LOG_LOCK:
            is_ours = _LOG not in os.environ
            os.environ.setdefault(_LOG, os.devnull)
            try:
                super().begin()
            finally:
                if is_ours:
                    del os.environ[_LOG]

    def create(self, max_order: int, max_step: float, first_step: float) -> Solver:
        name = self.method.solver
        wanted_for = f"the method {self.method.name!r}"
        module = checks.optional_module(f"scikits_odes_sundials.{name}", wanted_for, _INSTALL_ODES)
        self.unknown_counts = (
            ("factorizations", "jacobians") if self.is_ida else ("factorizations",)
        )
        band = BandJacobian(self.system, self.settings, self.t, self.y)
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
        with self.guarded():
            result = self.solver.step(s)
        if result.flag < 0:
            raise StepFailure(f"SUNDIALS reports: {result.message.rstrip('.')}")
        return float(result.values.t), np.array(result.values.y)

    def caught(self, callback: Callable[..., object], *arguments: object) -> int:
        """Run a callback. Its exception is kept for `guarded`, as the back end would swallow it."""
        if not self.raised:
            try:
                callback(*arguments)
                return 0
            except BaseException as error:
                self.raised = error
        return -1

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Raise afterwards what a callback raised, Ctrl-C included."""
        # Python acts on a signal as it enters the next callback, before any `try` could catch it.
        with deferred_interrupts():
            try:
                yield
            finally:
                if self.raised:
                    raise self.raised from self.raised.__cause__
