"""What a study compares: methods, interface means, advection schemes and meshes."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from gg_mol import checks
from gg_mol.description.jumps import with_cells
from gg_mol.description.mesh import Grid
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import ADVECTIONS, MEANS, checked_implicit
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.options import Options
from gg_mol.integration.registry import as_integrator
from gg_mol.systems.system import System

Methods = Sequence[MethodLike | tuple[MethodLike, Options]]  # each alone or with its options

_USUAL_GRID = 256  # cells along x, beyond which a study goes only if it is asked to


@dataclass(frozen=True)
class MethodVariant:
    """A method, with its own options and its label in tables."""

    label: str
    method: Integrator
    options: dict[str, Any]


def method_variants(methods: object) -> list[MethodVariant]:
    """Read a list of methods, each alone or as a pair (method, options)."""
    found: list[MethodVariant] = []
    for item in checks.listed(methods, "methods"):
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        method, given = item if is_pair else (item, None)
        integrator, options = as_integrator(method), checks.mapping(given, "a method's options")
        label = integrator.name + (f" ({settings_label(options)})" if options else "")
        found.append(MethodVariant(unique(label, [v.label for v in found]), integrator, options))
    return found


def suited(methods: Methods, usual: tuple[str, ...], problem: Problem | System) -> Methods:
    """Return the `methods`, but replace a study's `usual` ones if there is a storage or a mass."""
    if methods is not usual:
        return methods
    system = discretize(problem) if isinstance(problem, Problem) else problem
    if getattr(system, "has_storage", False):
        return ["tr-bdf2", "sdirk4"]
    if getattr(system, "mass", None) is None:
        return usual
    able = [name for name in usual if as_integrator(name).takes_mass]
    return list(dict.fromkeys(["rodas4p", "rodas5p", *able]))


def check_advections(problem: Problem, schemes: Iterable[object], what: str) -> None:
    """Refuse to compare schemes that would make no difference to a model."""
    for scheme in schemes:
        is_plain = bool(problem.model.flux) and checks.folded(str(scheme)) == "central"
        if not (lowered(problem.replace(advection=scheme)).structure.advections or is_plain):
            raise InputError(f"{what} a model with a velocity, or else limiters for its flux")


def distinct(values: object, what: str, descending: bool = False) -> list[float]:
    """Return positive numbers in order, refusing repeats."""
    numbers = [checks.positive(value, f"each of {what}") for value in checks.listed(values, what)]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{what} has a value twice: {checks.quoted(values)}")
    return sorted(numbers, reverse=descending)


def doubled_cells(problem: Problem, count: int = 4) -> list[int]:
    """Return the default meshes of a study, by their cells along x: each twice the one before.

    They begin with the problem's own. On a grid they end with it, unless it is small.
    """
    own, times = problem.mesh.shape[0], 2 ** (count - 1)
    if isinstance(problem.mesh, Grid) and own * times > _USUAL_GRID:
        finest = own * 2 ** max(int(math.log2(_USUAL_GRID / own)), 0)
        return [max(round(finest / times), 1) * 2**k for k in range(count)]
    return [own * 2**k for k in range(count)]


def resized(problem: Problem, cells: object, least: int) -> list[Problem]:
    """Return the problem on each number of cells, from coarse to fine, with the same grading."""
    if not isinstance(problem, Problem):
        raise InputError("refining in space needs a Problem, which has a mesh")
    counts = [checks.count(number, "each of cells") for number in distinct(cells, "cells")]
    if len(counts) < least:
        raise InputError(f"cells needs at least {least} values here, not {len(counts)}")
    return [with_cells(problem, number) for number in counts]


def unique(label: str, taken: Sequence[str]) -> str:
    """Add a number to a label that is already taken."""
    return f"{label} #{len(taken) + 1}" if label in taken else label


def settings_label(settings: Options) -> str:
    return ", ".join(f"{name}={value_label(name, value)}" for name, value in settings.items())


def value_label(name: str, value: object) -> str:
    if name == "implicit":
        with contextlib.suppress(InputError):  # it may be a field's name, or be refused later
            return "+".join(checked_implicit(value)) or "none"
    if name == "controller" and isinstance(value, list | tuple):
        return f"({', '.join(f'{v:.3g}' if isinstance(v, float) else str(v) for v in value)})"
    return str(value)


def mean_label(problem: Problem | System) -> str:
    return _scheme_label(problem.mean if isinstance(problem, Problem) else {}, MEANS[0])


def advection_label(problem: Problem) -> str:
    return _scheme_label(lowered(problem).structure.advections, ADVECTIONS[0]) or "central"


def _scheme_label(by_field: dict[str, str], default: str) -> str:
    """Name the scheme that all fields share, or else those that are not the default."""
    if len(set(by_field.values())) <= 1:
        return next(iter(by_field.values()), "")
    return settings_label({field: name for field, name in by_field.items() if name != default})
