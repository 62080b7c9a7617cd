"""The built-in methods, by name."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from gg_mol import checks
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator
from gg_mol.integration.options import ADAPTIVE, COMMON

DEFAULT_METHOD = "rodas5p"


@functools.cache
def _built_in() -> dict[str, Integrator]:
    from gg_mol.integration.methods.imex_coefficients import ARK324, ARK436, ARS222, ARS443
    from gg_mol.integration.methods.paper import PaperIMEX
    from gg_mol.integration.methods.rosenbrock_coefficients import RODAS4P, RODAS5P
    from gg_mol.integration.wrappers.scipy_methods import SciPyMethod
    from gg_mol.integration.wrappers.sundials import SundialsMethod

    for tableau in (ARS222, ARS443, ARK324, ARK436):
        tableau.stability = PaperIMEX.stability
    everything = [
        *(PaperIMEX(), ARS222, ARS443, ARK324, ARK436, RODAS4P, RODAS5P),
        SciPyMethod("BDF", None, SundialsMethod.stability, "exact, sparse, reused"),
        SciPyMethod("Radau", 5, "L-stable", "exact, sparse, reused"),
        SciPyMethod("LSODA", None, "Adams, or BDF when stiff", "exact, banded, reused"),
        SundialsMethod("ida", odes=False, jacobian_use="exact, sparse, reused"),
        SundialsMethod("cvode", odes=False, jacobian_use="exact, sparse, reused"),
        SundialsMethod("ida", odes=True, jacobian_use="its own differences, banded"),
        SundialsMethod("cvode", odes=True, jacobian_use="exact, banded, reused"),
    ]
    return {method.name: method for method in everything}


def methods() -> dict[str, Integrator]:
    """Return the built-in integrators by name."""
    return dict(_built_in())


def options_for(method: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of another method's options that this one can honour."""
    integrator = (
        _built_in().get(method or DEFAULT_METHOD) if isinstance(method, str | None) else method
    )
    known = set(COMMON)
    if isinstance(integrator, Integrator):  # an unknown name is for `solve` to refuse
        known |= set(integrator.options)
        known -= {
            *("dt",) * (not integrator.takes_fixed_steps),
            *ADAPTIVE * (not integrator.is_adaptive),
        }
    return {name: value for name, value in options.items() if name in known}


def as_integrator(method: Any) -> Integrator:
    """Return the integrator that a name, an object or a class stands for."""
    if isinstance(method, type) and issubclass(method, Integrator):
        method = method()
    if isinstance(method, Integrator):
        return method
    if not isinstance(method, str):
        raise InputError(f"method must be a name or an Integrator, not {checks.quoted(method)}")
    return _built_in()[checks.choice(method, _built_in(), "method")]
