"""What a sweep store calls gg_mol's own functions, and what it heeds of its objects."""

from __future__ import annotations

import operator
import re
from collections.abc import Collection
from types import FunctionType

import gg_mol
from gg_mol.description.changes import Changeable
from gg_mol.description.model import Model
from gg_mol.description.problem import Problem
from gg_mol.description.schemes import USUAL_IMPLICIT
from gg_mol.systems.system import System

# Stores of format 2 know these functions, and the methods of these classes, by a prefix that was
# once their module. The table is part of that format, so it never changes.
_PREFIXES = {
    "description.changes": "Changeable",
    "description.manufactured": "manufacture",
    "description.mesh": "Mesh",
    "description.model": "Model",
    "description.models": "brusselator fisher_kpp gatenby_gawlinski porous_medium",
    "description.problem": "Problem",
    "description.profiles": "Flat Point Profile",
    "description.reading.case_files": "case_names load_case",
    "description.reading.tables": "from_table",
    "description.series": "Series",
    "description.shapes": "Ramp RandomLayers Sinusoid SquareWave Step Table effective_diffusivity",
    "description.units": "TissueUnits",
    "discretization.finite_volumes": "discretize",
    "discretization.system": "System",
    "integration.contract": "Integrator",
    "integration.driver": "solve",
    "integration.methods.butcher": "ButcherTableau",
    "integration.methods.imex": "IMEXTableau",
    "integration.methods.splitting": "Splitting",
    "integration.methods.tableaux": "RungeKutta",
    "integration.registry": "methods",
    "integration.solution": "Solution",
    "storage.netcdf": "load",
    "studies.cost": "work_precision",
    "studies.error_bars": "error_estimate",
    "studies.fronts": "gap gap_interval position regime fronts.speed",
    "studies.homogenised": "homogenisation",
    "studies.linear_stability": "largest_stable_step stability",
    "studies.orders": "joint_order space_order time_order",
    "studies.ranking": "performance_profile",
    "studies.study": "Study",
    "presentation.report": "report",
    "presentation.solution_plots": "animation history profiles space_time plots.speed",
    "sweeps.members": "final_state",
    "sweeps.sweep": "sweep",
}
_FIRST_OF_A_MODEL = {
    "fields",
    "parameters",
    "bounds",
    "reaction",
    "diffusivity",
    "velocity",
    "flux",
    "capacity",
}
_DERIVED = ("layout", "pde", "null_spaces", "discrete", "solver")  # from the rest of a System
_ONCE_DERIVED = re.compile(
    r"(.*?)\.(?:grid|table|series|pattern)(?:\..*)?"
)  # and in stores of format 2


def label_of(function: FunctionType) -> str:
    """Return the name under which a store knows an installed function."""
    name = function.__qualname__
    if not str(function.__module__).startswith("gg_mol."):
        return f"{function.__module__}.{name}"
    for prefix, names in _PREFIXES.items():
        for public in names.split():
            is_namesake = public.endswith(f".{name}")
            if public == name.partition(".")[0] or (
                is_namesake and operator.attrgetter(public)(gg_mol) is function
            ):
                return f"gg_mol.{prefix}.{name}"
    return f"gg_mol.{name}"


def is_heeded(thing: object, name: str, value: object) -> bool:
    """Say whether an attribute helps to tell an object from others of its class."""
    if isinstance(thing, System) and name in _DERIVED:
        return False
    if isinstance(thing, Model) and name not in _FIRST_OF_A_MODEL and value == {}:
        return False  # a later kind of term, which it does not use
    if isinstance(thing, Problem) and name == "implicit" and value == USUAL_IMPLICIT:
        return False  # as it was before there was a choice
    is_ours = type(thing).__module__.startswith("gg_mol.") or isinstance(thing, Changeable)
    return not (is_ours and name[0] == "_")  # only a cache


def is_retired(place: str, present: Collection[str]) -> bool:
    """Say whether a part of an older fingerprint was derived from the problem of a System."""
    found = _ONCE_DERIVED.fullmatch(place)
    return bool(found and place not in present and f"{found[1]}.problem" in present)
