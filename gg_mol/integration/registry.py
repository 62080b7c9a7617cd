"""The built-in methods, by name."""

from __future__ import annotations

import contextlib
import functools

from gg_mol import checks
from gg_mol.errors import InputError
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator
from gg_mol.integration.options import STEADY, Options


@functools.cache
def _built_in() -> dict[str, Integrator]:
    from gg_mol.integration.methods import published as p
    from gg_mol.integration.methods.chebyshev import RungeKuttaChebyshev
    from gg_mol.integration.methods.exponential import ETDRK4
    from gg_mol.integration.methods.multistep import IMEXMultistep, Multistep
    from gg_mol.integration.methods.splitting import PaperIMEX, Splitting
    from gg_mol.integration.wrappers.scipy_methods import SciPyMethod
    from gg_mol.integration.wrappers.sundials import SundialsMethod

    def described(stability: str, *tableaux: Integrator) -> tuple[Integrator, ...]:
        for tableau in tableaux:
            tableau.stability = stability
        return tableaux

    lie = Splitting(p.RK4, p.TR_BDF2, 1, "lie")
    strang = Splitting(p.RK4, p.TR_BDF2, 2, "strang")
    lie.jacobian_use = strang.jacobian_use = p.ARS222.jacobian_use
    lie.follows_split = strang.follows_split = True
    imex = PaperIMEX(), p.ARS222, p.ARS443, p.ARK324, p.ARK436, lie, strang
    bdf2 = Multistep(alpha=["3/2", -2, "1/2"], beta=[1], order=2, name="bdf2")
    everything = [
        *described("explicit", p.EULER, p.SSPRK3, p.RK4, p.DOPRI5),
        RungeKuttaChebyshev(),
        *described(PaperIMEX.stability, *imex),
        IMEXMultistep("sbdf2", 2, 1.0, "diffusion: L-stable; reaction: explicit"),
        IMEXMultistep("sbdf3", 3, 1.0, "diffusion: A(alpha)-stable; reaction: explicit"),
        IMEXMultistep("cnab2", 2, 0.5, "diffusion: A-stable; reaction: explicit"),
        ETDRK4(),
        *described("A-stable", p.CRANK_NICOLSON),
        *described("L-stable", p.BACKWARD_EULER, p.TR_BDF2, p.SDIRK4, bdf2),
        *described("L-stable", p.ROS2, p.ROS34PW2, p.RODAS4P, p.RODAS5P),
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
    known = set(rules.COMMON)
    with contextlib.suppress(InputError):  # an unknown name is for `solve` to refuse
        integrator = as_integrator(method or rules.DEFAULT_METHOD)
        known |= {*rules.own_names(integrator, on_grid)}
        known -= {
            *("dt",) * (not integrator.takes_fixed_steps),
            *rules.ADAPTIVE * (not integrator.is_adaptive),
            *rules.TRANSIENT * (integrator is STEADY),
        }
    return {name: value for name, value in options.items() if name in known}


def as_integrator(method: object) -> Integrator:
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
