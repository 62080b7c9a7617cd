"""One row of an error estimate: a measure of a run, and how far it can be trusted."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, collected_warnings
from gg_mol.integration.contract import Integrator
from gg_mol.results.solution import Solution
from gg_mol.studies import runs
from gg_mol.studies.convergence.sensitivity import curvature_error, response, sampling_error
from gg_mol.studies.study import Row

MeasureLike = Callable[[Solution], Any] | Mapping[str, Callable[[Solution], Any]]

# Asked of the finest run.
PROBES = {"response": response, "curvature": curvature_error, "sampling": sampling_error}
UNKNOWN = dict.fromkeys(("value", "noise", *PROBES), math.nan)
_ROUND_OFF, _UNNAMED = 1e-12, "measure"


class Measure(NamedTuple):
    """A function of a solution, with the name under which it is shown."""

    name: str
    of: Callable[[Solution], Any]

    @classmethod
    def read(cls, given: object) -> Measure:
        """Return it from a callable, or from a dict that names one."""
        name = None
        if isinstance(given, Mapping) and len(given) == 1:
            ((name, given),) = given.items()
        if not callable(given):
            raise InputError(
                "measure must be a callable of a Solution, or a dict that names one, not "
                + checks.quoted(given)
            )
        own = getattr(given.func if isinstance(given, functools.partial) else given, "__name__", "")
        usual = own.replace("_", " ").strip() if own.isidentifier() else _UNNAMED
        return cls(usual if name is None else str(name), given)

    @property
    def is_named(self) -> bool:
        """Whether its name says anything, which that of a lambda does not."""
        return self.name != _UNNAMED

    def row(self, problem: Problem, method: Integrator, options: Row, is_finest: bool) -> Row:
        """Solve, and return the `value`, the `noise` of its round-off, and if asked the PROBES."""
        outcome = runs.attempt(problem, method, options)
        row: Row = {**UNKNOWN, "status": outcome.status}
        with collected_warnings() as warnings:
            if solution := outcome.solution:
                if is_nan(found := np.squeeze(self.of(solution))):
                    row["status"] = "failed: the measure is NaN"
                else:
                    row["value"] = value = checks.number(found, "the result of measure")
                    row |= self.probed(solution, value) if is_finest else {}
                    row["noise"] = _ROUND_OFF * float(np.fmax(abs(value), row["response"]))
        return row | {"warning": " ".join(filter(None, [outcome.warning, *warnings]))}

    def probed(self, solution: Solution, value: float) -> Row:
        """Return the PROBES of a solution at which it has this value."""
        return {key: probe(self.of, solution, value) for key, probe in PROBES.items()}


def is_nan(found: np.ndarray) -> bool:
    """Say whether the result of a measure is a single NaN."""
    return found.dtype.kind == "f" and not found.ndim and bool(np.isnan(found))
