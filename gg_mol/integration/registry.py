"""The built-in methods, by name."""

from __future__ import annotations

import contextlib
import functools

from gg_mol import checks
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator
from gg_mol.integration.options import (
    ADAPTIVE,
    COMMON,
    DEFAULT_METHOD,
    OF_A_COURSE,
    STEADY,
    Options,
    own_names,
)


@functools.cache
def _built_in() -> dict[str, Integrator]:
    from gg_mol.integration.methods.chebyshev import RungeKuttaChebyshev
    from gg_mol.integration.methods.coefficients import butcher as rk
    from gg_mol.integration.methods.coefficients.imex import ARK324, ARK436, ARS222, ARS443
    from gg_mol.integration.methods.coefficients.multistep import BDF2, CNAB2, SBDF2, SBDF3
    from gg_mol.integration.methods.coefficients.rosenbrock import RODAS4P, RODAS5P, ROS2, ROS34PW2
    from gg_mol.integration.methods.exponential import ETDRK4
    from gg_mol.integration.methods.paper import PaperIMEX
    from gg_mol.integration.methods.splitting import by_stiffness
    from gg_mol.integration.wrappers.scipy_methods import SciPyMethod
    from gg_mol.integration.wrappers.sundials import SundialsMethod

    def described(stability: str, *tableaux: Integrator) -> tuple[Integrator, ...]:
        for tableau in tableaux:
            tableau.stability = stability
        return tableaux

    lie, strang = (
        by_stiffness(rk.RK4, rk.TR_BDF2, order, name)
        for order, name in enumerate(("lie", "strang"), 1)
    )
    lie.jacobian_use = strang.jacobian_use = ARS222.jacobian_use
    everything = [
        *described("explicit", rk.EULER, rk.SSPRK3, rk.RK4, rk.DOPRI5),
        RungeKuttaChebyshev(),
        *described(PaperIMEX.stability, PaperIMEX(), ARS222, ARS443, ARK324, ARK436, lie, strang),
        *(SBDF2, SBDF3, CNAB2, ETDRK4()),
        *described("A-stable", rk.CRANK_NICOLSON),
        *described("L-stable", rk.BACKWARD_EULER, rk.TR_BDF2, rk.SDIRK4, BDF2),
        *described("L-stable", ROS2, ROS34PW2, RODAS4P, RODAS5P),
        SciPyMethod("BDF", None, SundialsMethod.stability, "exact, sparse, reused"),
        SciPyMethod("Radau", 5, "L-stable", "exact, sparse, reused"),
        SciPyMethod("LSODA", None, "Adams, or BDF when stiff", "exact, banded, reused"),
        SundialsMethod("ida", odes=False, jacobian_use="exact, banded, reused"),
        SundialsMethod("cvode", odes=False, jacobian_use="exact, banded, reused"),
        SundialsMethod("ida", odes=True, jacobian_use="its own differences, banded"),
        SundialsMethod("cvode", odes=True, jacobian_use="exact, banded, reused"),
    ]
    return {method.name: method for method in everything}


def methods() -> dict[str, Integrator]:
    """Return a dict of the built-in time integrators by name. It does not list "steady"."""
    return dict(_built_in())


def is_built_in(method: Integrator) -> bool:
    """Return whether a method is ours, and not a user's that may bear the same name."""
    return method is STEADY or _built_in().get(method.name) is method


def options_for(method: object, options: Options, on_grid: bool) -> dict[str, object]:
    """Return those of another method's options that this one can honour."""
    known = set(COMMON)
    with contextlib.suppress(InputError):  # an unknown name is for `solve` to refuse
        integrator = as_integrator(method or DEFAULT_METHOD)
        known |= {*own_names(integrator, on_grid)}
        known -= {
            *("dt",) * (not integrator.takes_fixed_steps),
            *ADAPTIVE * (not integrator.is_adaptive),
            *OF_A_COURSE * (integrator is STEADY),
        }
    return {name: value for name, value in options.items() if name in known}


def as_integrator(method: object) -> Integrator:
    """Return the integrator that a name, an object or a class stands for."""
    if isinstance(method, type) and issubclass(method, Integrator):
        method = method()
    if isinstance(method, Integrator):
        return method
    if not isinstance(method, str):
        raise InputError(f"method must be a name or an Integrator, not {checks.quoted(method)}")
    if method.lower() in ("rk45", "ode45"):  # the nearest name, rk4, is another method
        raise InputError(f"unknown method {method!r}: here it is called 'dopri5'")
    named = {**_built_in(), STEADY.name: STEADY}
    return named[checks.word(method, named, "method")]
