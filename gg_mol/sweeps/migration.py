"""Upgrading a sweep store of an earlier release. Nothing else knows its formats.

Only the manifest changes, in one atomic write, so a crash leaves the store either old or new.

- Version 1 has no fingerprints. Its members count as made with the code that is first seen.
- Version 2 hashed gg_mol's functions with their modules, and its objects with all their public
  attributes. A hash cannot be converted, so the first code that is seen is hashed in that way too,
  once: nothing else could tell a changed measure from an upgrade.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from types import FunctionType
from typing import Any

from gg_mol.description.model import Model
from gg_mol.description.problem import Problem
from gg_mol.description.schemes import USUAL_IMPLICIT
from gg_mol.integration.contract import Integrator
from gg_mol.storage.case_data import Data, mesh_from, upgraded_means, with_explicit_advection
from gg_mol.sweeps import fingerprints
from gg_mol.sweeps.fingerprints import Description, Fingerprint, fingerprint
from gg_mol.sweeps.members import FinalState
from gg_mol.systems.system import System

# The modules that version 2 gave to these functions, and to the methods of these classes.
_MODULES = {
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
    "studies.fronts": "gap gap_interval position regime speed",
    "studies.homogenised": "homogenisation",
    "studies.linear_stability": "largest_stable_step stability",
    "studies.orders": "joint_order space_order time_order",
    "studies.ranking": "performance_profile",
    "studies.study": "Study",
    "presentation.report": "report",
    "presentation.solution_plots": "animation history profiles space_time plots.speed",
    "sweeps.sweep": "sweep",
}
_MODULE_OF = {name: module for module, names in _MODULES.items() for name in names.split()}
_FIRST_TERMS = ("parameters", "bounds", "reaction", "diffusivity", "velocity", "flux", "capacity")


def upgrade(manifest: Data, version: int) -> None:
    """Bring a manifest into the current form. Its code is marked for `adopt_code`."""
    problem = manifest["problem"] = with_explicit_advection(manifest["problem"])
    problem["mean"] = upgraded_means(problem["mean"], mesh_from(dict(problem["mesh"]), {}))
    if version == 1:
        names = manifest.pop("measures")
        unknown = {"edition": 0, "working": [], "version": 1, "was_default": not names}
        names = names or problem["initial"]
        manifest["code"] = {f"measure {name}": unknown | {"parts": {}} for name in names}
    else:
        for entry in manifest["code"].values():
            entry["version"] = 2


def adopt_code(entries: Data, code: Mapping[str, object]) -> None:
    """Give each marked entry the fingerprint of its code, or an empty one if that has changed.

    An entry stays marked until a sweep uses its measure or its method again.
    """
    for key in code.keys() & entries.keys():
        entry, thing = entries[key], code[key]
        if not (version := entry.pop("version", None)):
            continue
        if version == 1:  # a measure may be named like a field
            is_same = entry.pop("was_default") == isinstance(thing, FinalState)
        elif key.startswith("method "):  # with its events, it was a single part
            method, *events = vars(thing).values()
            is_same = _matches(entry["parts"], (method, events), entry["working"])
            entry["working"] = []
        else:
            is_same = _matches(entry["parts"], thing, entry["working"])
        entry["parts"] = fingerprint(thing) if is_same else {}


def _matches(stored: Fingerprint, thing: object, working: list[str]) -> bool:
    found = fingerprint(thing, _describe_as_version_2)
    changed = fingerprints.changed_parts(stored, found, working)
    # The attributes of a discretized problem differ between releases, but follow from the problem.
    for system in (p for p, text in found.items() if text == fingerprints.digest("discretized")):
        derived = re.compile(rf"{re.escape(system)}($|\.(?!problem\b))")
        changed = [path for path in changed if not derived.match(path)]
    return not changed


def _describe_as_version_2(thing: Any) -> Description:
    if isinstance(thing, FinalState):  # it was functools.partial(final_state, field)
        return "partial", {"of": FinalState.__call__, "arguments": ((thing.field,), {})}
    if thing is FinalState.__call__:
        return "gg_mol.sweeps.members.final_state", {}
    if isinstance(thing, FunctionType):
        name = thing.__qualname__
        is_plot = name == "speed" and fingerprints.public_name(thing) != "fronts.speed"
        module = _MODULE_OF.get("plots.speed" if is_plot else name.partition(".")[0])
        closure = fingerprints.closure_of(thing) if "<locals>" in name else {}
        return f"gg_mol.{module}.{name}" if module else f"gg_mol.{name}", closure
    if isinstance(thing, System) and hasattr(thing, "problem"):
        return "discretized", {"problem": thing.problem}
    text, attributes = fingerprints.describe_object(thing)
    return text, {n: value for n, value in attributes.items() if not _was_omitted(thing, n, value)}


def _was_omitted(thing: object, name: str, value: object) -> bool:
    if isinstance(thing, Integrator):
        return name in ("follows_split", "takes_storage")  # they were properties
    if isinstance(thing, Model):
        return name not in _FIRST_TERMS and value == {}
    defaults = {"implicit": USUAL_IMPLICIT, "membranes": {}, "jumps": ()}
    return isinstance(thing, Problem) and name in defaults and value == defaults[name]
