"""Lists of methods and small helpers that several test files share."""

import importlib.util
import shutil
import subprocess
import sys

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.integration import contract


def needs(module):
    return pytest.mark.skipif(not importlib.util.find_spec(module), reason=f"needs {module}")


def needs_program(name):
    return pytest.mark.skipif(not shutil.which(name), reason=f"needs the program {name}")


ODES = [pytest.param(m, marks=needs("scikits_odes_sundials")) for m in ("ida-odes", "cvode-odes")]
WRAPPED = ["bdf", "radau", "lsoda", "ida", "cvode", *ODES]
UNSPLIT = ["tr-bdf2", "sdirk4", "rodas4p", "rodas5p", *WRAPPED]  # and implicit
ADAPTIVE = ["dopri5", "rkc", "ark324", "ark436", *UNSPLIT]
EXPLICIT = {"euler": 1, "ssprk3": 3, "rk4": 4, "dopri5": 5}
FIXED = EXPLICIT | {"rkc": 2, "paper-imex": 1, "ars222": 2, "ars443": 3, "ark324": 3, "ark436": 4}
FIXED |= {"lie": 1, "strang": 2, "sbdf2": 2, "sbdf3": 3, "cnab2": 2, "etdrk4": 4}
FIXED |= {"backward-euler": 1, "crank-nicolson": 2, "tr-bdf2": 2, "sdirk4": 4}
FIXED |= {"bdf2": 2, "ros2": 2, "ros34pw2": 3, "rodas4p": 4, "rodas5p": 5}


class Heun(gg.Integrator):
    order = 2
    error_order = 1

    def step(self, system, t, y, dt):
        first = system.rhs(t, y)
        second = system.rhs(t + dt, y + dt * first)
        return y + dt * (first + second) / 2, dt * (second - first) / 2


def split(rhs, y0, t_span):
    """A System that every method takes: half of `rhs` is explicit, half implicit."""

    def half(t, y):
        return 0.5 * np.asarray(rhs(t, y))

    return gg.System(rhs, y0, t_span, explicit=half, implicit=half)


def one_field(reaction, start, span, **parameters):
    """A field u of diffusivity 1, on 20 cells between closed ends."""
    model = gg.Model({"u": reaction}, {"u": 1}, parameters)
    return gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"u": start}, (0, span))


def slopes(sizes, errors):
    return np.diff(np.log(errors)) / np.diff(np.log(sizes))


def run_python(code, **options):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def tight(method, rtol=1e-6):
    """A tolerance for an error like the others'. At order 2, the errors of more steps add up."""
    return rtol / 100 if method in ("rkc", "tr-bdf2") else rtol


def pellet():
    """A warm sphere in SI units, with Greek names and fields of very different sizes."""
    model = gg.Model(
        {"θ": "k*c*exp(-E/θ)", "c": "-1e-6*k*c*exp(-E/θ)"},
        {"θ": 1e-6, "c": 1e-7},
        {"k": 1e6, "E": 2000},
    )
    mesh = gg.Mesh.uniform(0, 0.01, 10, geometry="sphere")
    ends = {"θ": gg.Dirichlet("300 + 20*sin(t/10)^2"), "c": gg.Flux("1e-5*(2e-3 - c)")}
    start = {"θ": 300, "c": 1e-3}
    return gg.Problem(model, mesh, start, (0, 20), boundary=ends, name="Kügelchen β")


def rod(start=0, span=1, cells=50, boundary=None, mean="arithmetic", **terms):
    """A field u on [0, 1], of diffusivity 1 unless `terms` say otherwise. Each is u's own."""
    parameters, geometry = terms.pop("parameters", None), terms.pop("geometry", "slab")
    terms = {kind: {"u": term} for kind, term in ({"diffusivity": 1} | terms).items()}
    model, mesh = gg.Model(parameters=parameters, **terms), gg.Mesh.uniform(0, 1, cells, geometry)
    return gg.Problem(model, mesh, {"u": start}, (0, span), mean, boundary and {"u": boundary})


def final_mean(problem, method=None, field="u", **options):
    solution = gg.solve(problem, method, **options)
    return solution.integral(field)[-1] / solution.mesh.volumes.sum()


# One of each family.
FAMILIES = ["rodas5p", "sdirk4", "ark436", "rkc", "bdf", "radau", "lsoda", "ida", "cvode", *ODES]
FIXED_FAMILIES = ["paper-imex", "ars222", "rodas5p", "tr-bdf2", "sbdf3", "strang", "etdrk4"]


def public_names():
    """Return each public module, class and function by its name."""
    things = {name: getattr(gg, name) for name in gg.__all__}
    for space in ("fronts", "models", "plots", "profiles", "studies"):
        things |= {f"{space}.{n}": getattr(things[space], n) for n in things[space].__all__}
    for name in ("Integrator", "Settings", "StepFailure", "Stepper"):
        things[f"contract.{name}"] = getattr(contract, name)
    return things
