"""What a sweep store calls gg_mol's own functions, wherever in the package they now are."""

from __future__ import annotations

import operator
from types import FunctionType

import gg_mol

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
