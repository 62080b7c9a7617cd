"""Checking the options of a run against the method and the system."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks, limits
from gg_mol.checks import Array
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.mesh import Domain, is_planar
from gg_mol.description.problem import Problem
from gg_mol.description.schemes import USUAL_IMPLICIT, checked_implicit
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator
from gg_mol.integration.events import EventLike, events_in
from gg_mol.systems.system import System

Options = Mapping[str, Any]  # as a user gave them


class RunOptions(TypedDict, total=False):
    """The options of `solve` but for `progress`, for studies and sweeps that show their own."""

    dt: float | None
    rtol: float | None
    atol: ArrayLike | Mapping[str, float] | None
    error: float | Mapping[str, float] | None
    t_eval: ArrayLike | None
    max_step: float | None
    events: EventLike | Sequence[EventLike] | None
    restarts: ArrayLike | None
    max_steps: int | None
    history: bool | None
    linear_solver: str | None
    implicit: Sequence[str] | None
    controller: str | Sequence[float] | None
    max_order: int | None
    copy_ends: bool | None


class SolveOptions(RunOptions, total=False):
    """All options of `solve`, for the signatures of functions that pass them on."""

    progress: bool | Callable[[float], object] | None


DEFAULT_METHOD = "rodas5p"
DEFAULT_RTOL, DEFAULT_ATOL = 1e-6, 1e-9
SMALL = 1e-3  # of a field's size: under this, the atol counts for more than the rtol
TOLERANCES = ("rtol", "atol")
ACCURACIES = ("dt", *TOLERANCES, "error")
ADAPTIVE = (*TOLERANCES, "error", "max_step", "controller")
_OUTPUT_AND_LIMITS = ("t_eval", "events", "restarts", "max_steps", "progress", "history")
COMMON = (*ACCURACIES, "max_step", *_OUTPUT_AND_LIMITS)
_TAKEN_BY = {
    "controller": "the adaptive methods that do not come from SciPy or SUNDIALS",
    "implicit": "the methods that take some terms explicitly and some implicitly",
    "linear_solver": "problems on a Grid, with a method that can change its solver",
}
_NOT_ON_DOMAIN = {
    "dt": "fixed steps have no estimate of their error",
    **dict.fromkeys(TOLERANCES, "the tolerances follow from error="),
}
TIGHTEST_RTOL = 3e-14  # that gg_mol chooses by itself
_SMALLEST_RTOL = 100 * sys.float_info.epsilon
_SMALLEST_ATOL = 1e-140  # squares stay finite
TRANSIENT = ("dt", "error", "max_step", "t_eval", "events", "history")  # not for "steady"


class _Steady(Integrator):
    """Stands for the search in `integration.steady` wherever a method is named."""

    name = "steady"
    takes_mass = takes_storage = takes_linear_solver = True
    takes_fixed_steps = False


STEADY = _Steady()


def default_method(problem: Problem | System) -> str:
    """Return the method for a problem that names none, and for the runs that serve another."""
    has_storage = problem.has_storage if isinstance(problem, System) else problem.model.storage
    return "sdirk4" if has_storage else DEFAULT_METHOD


def is_on_domain(problem: Problem | System) -> TypeGuard[Problem]:
    return isinstance(problem, Problem) and isinstance(problem.mesh, Domain)


def merged(defaults: Options, given: Options) -> dict[str, object]:
    """Lay `given` over `defaults`. Choosing one kind of step drops the other kind's defaults."""
    given = {name: value for name, value in given.items() if value is not None}
    if not defaults:
        return given
    dropped = ADAPTIVE if "dt" in given else ("dt",) * bool(given.keys() & ADAPTIVE)
    dropped += TOLERANCES if "error" in given else ("error",) * bool(given.keys() & TOLERANCES)
    return {name: value for name, value in defaults.items() if name not in dropped} | given


def has_our_stepper(method: Integrator) -> bool:
    return type(method).stepper.__module__.startswith("gg_mol.")


def has_our_control(method: Integrator) -> bool:
    """Say whether gg_mol chooses a method's steps."""
    return has_our_stepper(method) and method.takes_fixed_steps


def own_names(method: Integrator, on_grid: bool) -> list[str]:
    """Return the options that a method takes besides the `COMMON` ones."""
    takes = {
        "controller": method.is_adaptive and has_our_control(method),
        "implicit": method.follows_split,
        "linear_solver": on_grid and method.takes_linear_solver,
    }
    return [*method.options, *(name for name in takes if takes[name])]


def names_for(method: Integrator, problem: Problem | System) -> tuple[str, ...]:
    on_grid = problem.solver if isinstance(problem, System) else is_planar(problem.mesh)
    return tuple(dict.fromkeys([*COMMON, *own_names(method, bool(on_grid))]))


def as_taken_by(method: Integrator, system: System, options: Options) -> System:
    """Return the system split into the two parts that a method needs."""
    if method.follows_split and "implicit" in options:
        return system.split_by(checked_implicit(options["implicit"]))
    is_by_term = method.needs_parts and not method.follows_split
    return system.split_by(USUAL_IMPLICIT) if is_by_term and system.pde else system


def check_name(method: Integrator, name: str, known: Sequence[str]) -> None:
    """Refuse an option that is not among the `known`, and say what takes it, if anything does."""
    if name in _TAKEN_BY and name not in known:
        raise InputError(f"{name} is no option for {method.name}: it is for {_TAKEN_BY[name]}")
    checks.choice(name, known, f"option for {method.name}:")


def check_names(method: Integrator, options: Options, problem: Problem | System) -> None:
    for name in options:
        if name not in COMMON:
            check_name(method, name, names_for(method, problem))
    if is_on_domain(problem):
        _check_for_domain(method, options)
        options = {name: options[name] for name in options.keys() - {"error"}}
    for name in filter(options.__contains__, TRANSIENT if method is STEADY else ()):
        is_only_end = name == "t_eval" and np.all(options[name] == np.array(problem.t_span[1]))
        if not (is_only_end or options[name] is False):
            raise InputError(
                f"steady gives one state and no time series, so it cannot honour {name}"
            )
    adaptive = [name for name in ADAPTIVE if name in options]
    if "dt" in options and not method.takes_fixed_steps:
        raise InputError(f"{method.name} chooses its own steps and cannot honour dt; give rtol")
    if adaptive and not method.is_adaptive:
        raise InputError(
            f"{method.name} takes fixed steps and cannot honour {adaptive[0]}; give dt"
        )
    if adaptive and "dt" in options:
        raise InputError(f"dt means fixed steps and {adaptive[0]} adaptive ones; give only one")
    if "error" in options and (given := [name for name in TOLERANCES if name in options]):
        raise InputError(f"error chooses the tolerances, so give it or {given[0]}, not both")
    if not method.is_adaptive and "dt" not in options:
        raise InputError(f"{method.name} takes fixed steps; give their size as dt")


def _check_for_domain(method: Integrator, options: Options) -> None:
    remedy = "or give the problem a Mesh or a Grid"
    if not method.is_adaptive:
        raise InputError(
            f"{method.name} takes fixed steps, which have no estimate of their error. On a Domain "
            f"use an adaptive method, {remedy}"
        )
    if any(callable(event.function) for event in events_in(options.get("events"))):
        raise InputError(
            "on a Domain, events must be expressions, since a function of y needs to know the "
            f"cells. Write one such as 'integral(u) - 1', {remedy}"
        )
    for name in filter(options.__contains__, _NOT_ON_DOMAIN):
        raise InputError(
            f"{name} is no option on a Domain, since {_NOT_ON_DOMAIN[name]}. Leave it out, {remedy}"
        )


def tolerances(options: Options, system: System) -> tuple[float, Array]:
    """Return rtol, and the atol of each field or of each unknown: NaN for a field without one."""
    rtol = checks.positive(options.get("rtol", DEFAULT_RTOL), "rtol")
    if not _SMALLEST_RTOL <= rtol < 1:
        raise InputError(f"rtol must be from {_SMALLEST_RTOL:.1e} to below 1, not {rtol:g}")
    given, fields = options.get("atol"), system.layout.groups
    atol = np.array([math.nan] * fields)
    if given is None:
        return rtol, atol
    if isinstance(given, Mapping):
        for field, value in checks.mapping(given, "atol", system.layout.names).items():
            atol[system.layout.names.index(field)] = checks.number(value, f"atol for {field!r}")
    else:
        atol = checks.vector(checks.listed(given, "atol"), "atol")
    if len(atol) not in (1, fields, system.size):
        raise InputError(
            f"atol has {len(atol)} values; give one, one for each field, or one for each of the "
            f"{system.size} unknowns"
        )
    if (atol < 0).any():
        raise InputError(f"atol must be zero or more, not {np.nanmin(atol):g}")
    return rtol, atol


def atol_for(rtol: float, size: float) -> float:
    """Return the atol that goes with an rtol for a field of this size, as in the defaults."""
    return SMALL * rtol * size


def for_each_unknown(atol: Array, layout: Layout) -> Array:
    atol = np.maximum(atol, _SMALLEST_ATOL)
    if len(atol) == layout.size:
        return atol
    return layout.repeated(atol) if len(atol) > 1 else atol.repeat(layout.size)


def step_budget(options: Options, dt: float | None, t_span: tuple[float, float]) -> int:
    if "max_steps" in options:
        return checks.count(options["max_steps"], "max_steps")
    if dt is None:
        return limits.ADAPTIVE_STEPS
    steps = (t_span[1] - t_span[0]) / dt
    if steps > limits.FIXED_STEPS:
        raise InputError(
            f"dt={dt:g} needs {steps:.3g} steps, over the limit of "
            f"{limits.FIXED_STEPS:,}. Use a larger dt, or allow them with max_steps"
        )
    return 2 * limits.FIXED_STEPS  # restarts add a few
