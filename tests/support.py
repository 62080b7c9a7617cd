"""Lists of methods and small helpers that several test files share."""

import importlib.util
import subprocess
import sys

import numpy as np
import pytest

import gg_mol as gg


def needs(module):
    return pytest.mark.skipif(not importlib.util.find_spec(module), reason=f"needs {module}")


ODES = [pytest.param(m, marks=needs("scikits_odes_sundials")) for m in ("ida-odes", "cvode-odes")]
WRAPPED = ["bdf", "radau", "lsoda", "ida", "cvode", *ODES]
UNSPLIT = ["rodas4p", "rodas5p", *WRAPPED]
ADAPTIVE = ["ark324", "ark436", *UNSPLIT]
FIXED = {"paper-imex": 1, "ars222": 2, "ars443": 3, "ark324": 3, "ark436": 4}
FIXED |= {"rodas4p": 4, "rodas5p": 5}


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
