"""Seeded problems on 10 to 50 cells, each with a scalar whose exact value is known."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.integrate import quad
from scipy.optimize import brentq

import gg_mol as gg

x, t, a, b, c, D, E = sp.symbols("x t a b c D E")
GEOMETRIES = ("slab", "cylinder", "sphere")
Random = np.random.Generator


class Known(NamedTuple):
    """A problem in the field u, with its solution in x, t and the parameters."""

    problem: gg.Problem
    exact: sp.Expr
    is_conserved: bool = False


class Drawn(NamedTuple):
    """A measure of a problem, and its true value."""

    family: str
    kind: str
    problem: gg.Problem
    measure: Callable[[gg.Solution], float]
    truth: float


def _mesh(rng: Random, start: float, stop: float, geometry: str = "slab") -> gg.Mesh:
    cells = int(rng.integers(10, 51))
    if rng.random() < 0.25:
        return gg.Mesh.graded(start, stop, cells, 3 ** rng.uniform(-1, 1), geometry)
    return gg.Mesh.uniform(start, stop, cells, geometry)


def _held(model: gg.Model, mesh: gg.Mesh, exact: sp.Expr, span: Any, **more: Any) -> Known:
    """Return the problem that starts from a solution, and has its values at the ends."""
    more.setdefault("boundary", {"u": gg.Dirichlet(exact)})
    return Known(gg.Problem(model, mesh, {"u": exact.subs(t, span[0])}, span, **more), exact)


def waves(rng: Random) -> Known:
    """Draw Ablowitz and Zeppetella's wave of Fisher's equation, or Nagumo's front."""
    mesh, span = _mesh(rng, -rng.uniform(8, 15), rng.uniform(12, 25)), (0, rng.uniform(1, 4))
    if rng.random() < 0.5:
        exact = (1 + sp.exp(x / sp.sqrt(6) - 5 * t / 6)) ** -2
        return _held(gg.models.fisher_kpp(), mesh, exact, span)
    model = gg.Model({"u": "u*(1 - u)*(u - a)"}, {"u": 1}, {"a": rng.uniform(0.05, 0.45)})
    return _held(model, mesh, 1 / (1 + sp.exp(x / sp.sqrt(2) - (1 - 2 * a) * t / 2)), span)


def heat_kernels(rng: Random) -> Known:
    """Draw a spreading Gaussian in a slab, a cylinder or a sphere."""
    power, start = int(rng.integers(3)), 10 ** rng.uniform(-2.5, -1)
    model = gg.Model({"u": "-a*u"}, {"u": "D"}, {"D": rng.uniform(0.3, 2), "a": rng.uniform(0, 3)})
    exact = t ** -sp.Rational(power + 1, 2) * sp.exp(-(x**2) / (4 * D * t) - a * t)
    mesh, ends = _mesh(rng, 0, 1, GEOMETRIES[power]), {"u": (None, gg.Dirichlet(exact))}
    return _held(model, mesh, exact, (start, start * rng.uniform(1.5, 6)), boundary=ends)


def _layers(rng: Random, mesh: gg.Mesh, at: float) -> Known:
    left, right, rate = 10 ** rng.uniform(-1, 0.5), 10 ** rng.uniform(-1, 0.5), rng.uniform(0.5, 3)
    k, q = sp.sqrt(c / D), sp.sqrt(c / E)
    onward = sp.cos(k * a) * sp.cos(q * (x - a)) - q / k * sp.sin(k * a) * sp.sin(q * (x - a))
    exact = sp.exp(-c * t) * sp.Piecewise((sp.cos(k * x), x < a), (onward, True))
    parameters = {"A": gg.profiles.Step(left, right, at), "D": left, "E": right, "a": at, "c": rate}
    more = {"boundary": {"u": (None, gg.Dirichlet(exact))}}
    more["mean"] = str(rng.choice(["arithmetic", "harmonic", "integral"]))
    return _held(
        gg.Model(None, {"u": "A"}, parameters), mesh, exact, (0, rng.uniform(0.2, 1)), **more
    )


def layers_on_a_face(rng: Random) -> Known:
    """Draw a decaying mode of two layers that meet on a face, with any mean."""
    mesh = gg.Mesh.uniform(0, 1, int(rng.integers(10, 51)))
    return _layers(rng, mesh, float(mesh.edges[round(mesh.cells * rng.uniform(0.2, 0.8))]))


def layers_off_a_face(rng: Random) -> Known:
    """Draw the same with the jump anywhere."""
    return _layers(rng, _mesh(rng, 0, 1), rng.uniform(0.2, 0.8))


def porous_medium(rng: Random) -> Known:
    """Draw Barenblatt's solution."""
    exact = sp.Max(0, a - x**2 / (12 * t ** sp.Rational(2, 3))) / t ** sp.Rational(1, 3)
    model = gg.Model(None, {"u": "2*u"}, {"a": rng.uniform(0.5, 1.2)})
    mesh, span = _mesh(rng, 0, rng.uniform(6, 8)), (1, rng.uniform(1.3, 3))
    return _held(model, mesh, exact, span, boundary=None)._replace(is_conserved=True)


def transport(rng: Random) -> Known:
    """Draw a wave that is carried round a ring by any scheme, or Burgers' viscous front."""
    mesh, span = _mesh(rng, 0, 1), (0, rng.uniform(0.2, 0.8))
    parameters = {"D": 10 ** rng.uniform(-1.7, -1), "a": rng.uniform(-2, 2)}
    if rng.random() < 0.4:
        model = gg.Model(None, {"u": "D"}, parameters, flux={"u": "u^2/2"})
        return _held(model, mesh, (1 - sp.tanh((4 * x - 2 * t - 1) / (16 * D))) / 2, span)
    model = gg.Model(None, {"u": "D"}, parameters, velocity={"u": "a"})
    exact = 1 + sp.exp(-4 * sp.pi**2 * D * t) * sp.sin(2 * sp.pi * (x - a * t) + 1) / 2
    more = {
        "boundary": "periodic",
        "advection": str(rng.choice(["exponential", "central", "upwind"])),
    }
    return _held(model, mesh, exact, span, **more)._replace(is_conserved=True)


_CHOSEN = 1 + sp.sin(a * x + b * t + c) / 2


@functools.cache
def _manufactured(geometry: str, end: int) -> gg.Problem:
    parameters = dict.fromkeys("abcD", 1)
    model = gg.Model({"u": "u*(1 - u)"}, {"u": "D*(1 + u^2)"}, parameters, capacity={"u": "1 + u"})
    ends = {"u": (gg.Dirichlet(0), [gg.Neumann(0), gg.Robin(1, 2, 0), gg.Flux("-u^2")][end])}
    mesh = gg.Mesh.uniform(0.5, 1.5, 10, geometry)
    return gg.manufacture(gg.Problem(model, mesh, {"u": 1}, (0, 1), boundary=ends), {"u": _CHOSEN})


def manufactured(rng: Random) -> Known:
    """Draw a wave in a nonlinear model, in any geometry and with any end."""
    geometry, values = str(rng.choice(GEOMETRIES)), rng.uniform([2, -4, 0, 0.05], [12, 4, 6, 1])
    changes = {"parameters": dict(zip("abcD", values, strict=True))}
    changes["mesh"] = _mesh(rng, 0.5, 1.5, geometry)
    return Known(_manufactured(geometry, int(rng.integers(3))).replace(**changes), _CHOSEN)


FAMILIES = (
    *(waves, heat_kernels, layers_on_a_face, layers_off_a_face),
    *(porous_medium, transport, manufactured),
)
KINDS = ("integral", "point value", "front")


@functools.cache
def _function(exact: sp.Expr) -> Any:
    return sp.lambdify((x, t, a, b, c, D, E), exact, "math")


def draw(seed: int) -> Drawn:
    """Return a problem. Families and kinds of measure take turns."""
    rng = np.random.default_rng(seed)
    family, kind = FAMILIES[seed % len(FAMILIES)], KINDS[seed % len(KINDS)]
    problem, exact, is_conserved = family(rng)
    values = [problem.model.parameters.get(name, 1) for name in "abcDE"]
    (start, stop), power = problem.mesh.span, 2 * is_conserved

    def final(at: float) -> float:
        return _function(exact)(at, problem.t_span[1], *values)

    fine = np.linspace(start, stop, 2001)
    samples = np.array([final(at) for at in fine])
    if kind == "integral":  # a conserved one would have no error, so take a moment of it
        kinks = fine[1 + np.abs(np.diff(samples, 2)).argmax() + np.arange(-1, 2)]
        exactly = {"epsabs": 1e-14, "epsrel": 1e-13, "limit": 500, "points": kinks}
        total = power + problem.mesh.power
        truth = quad(lambda at: at**total * final(at), start, stop, full_output=1, **exactly)[0]
        measure = lambda s: s["u"][-1] @ (s.x**power * s.mesh.volumes)  # noqa: E731
    elif kind == "point value":
        place = rng.choice(fine[np.abs(samples) > 0.02 * np.abs(samples).max()]) * (
            1 - 1e-4 * rng.random()
        )
        place = float(np.clip(place, start, stop))
        truth, measure = final(place), lambda s: s.at("u", place)[-1]
    else:
        level = samples.min() + np.ptp(samples) * rng.uniform(0.2, 0.8)
        last = np.flatnonzero(np.diff(samples > level))[-1]
        truth = brentq(lambda at: final(at) - level, fine[last], fine[last + 1], xtol=1e-14)
        measure = lambda s: gg.fronts.position(s, "u", level)[-1]  # noqa: E731
    name = family.__name__.replace("_", " ").capitalize()
    return Drawn(name, kind, problem, measure, truth)
