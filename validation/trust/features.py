"""Seeded random problems with a narrow feature and an exact balance; and smooth ones.

A narrow one must be right to 1%, or warn, or fail with an error. A smooth one must not warn.
"""

from __future__ import annotations

import collections
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import gg_mol as gg
from validation import pages

SEEDS = range(5000, 5200)  # the guards were developed on seeds below 1,000
ALLOWED = 0.01
ADAPTIVE = ("rodas5p", "rodas5p", "rodas4p", "sdirk4", "ark436", "bdf", "radau", "ida", "cvode")
FIXED = ("paper-imex", "ars222", "tr-bdf2", "rodas5p")

# Peaks of area 1 in Z, each with its integral.
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "where(abs(Z) < 1, 0.5, 0)": lambda z: np.clip(z, -1, 1) / 2,
    "(Z > -1)*(Z < 1)/2": lambda z: np.clip(z, -1, 1) / 2,
    "(heaviside(Z + 1) - heaviside(Z - 1))/2": lambda z: np.clip(z, -1, 1) / 2,
    "max(0, 1 - abs(Z))": lambda z: (c := np.clip(z, -1, 1)) - c * np.abs(c) / 2,
    "exp(-Z^2)/sqrt(pi)": lambda z: special.erf(z) / 2,
    "sech(Z)^2/2": lambda z: np.tanh(z) / 2,
    "(1 - tanh(Z)^2)/2": lambda z: np.tanh(z) / 2,
    "1/(1 + Z^2)/pi": lambda z: np.arctan(z) / np.pi,
    "1/(2 + exp(Z) + exp(-Z))": special.expit,
}


class Drawn(NamedTuple):
    """A problem, the options to solve it with, and the relative `error` of a solution."""

    kind: str
    problem: gg.Problem
    options: dict[str, object]
    error: Callable[[gg.Solution], float]


class _Draw:
    """Units, a mesh, a peak and a method."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        self.length, self.time, self.size = (10 ** random.uniform(-3, 3, 3)).tolist()
        self.offset = float(random.choice([0, 0, 300])) * self.size
        self.diffusivity = self.length**2 / self.time
        self.shape = str(random.choice(list(SHAPES)))
        self.width, self.place = 10 ** random.uniform(-4.5, -1.5), random.uniform(0.3, 0.7)
        geometry = str(random.choice(["slab", "slab", "cylinder", "sphere"]))
        self.mesh = gg.Mesh.uniform(0, self.length, int(random.choice([1, 20, 50])), geometry)
        self.options: dict[str, object] = {"method": str(random.choice(ADAPTIVE))}
        if random.random() < 0.25:
            steps = int(10 ** random.uniform(1.5, 3.5))
            self.options = {"method": str(random.choice(FIXED)), "dt": self.time / steps}

    def peak(self, of: str) -> str:
        """Return a peak of area 1 in an expression that runs from 0 to 1."""
        return f"({self.shape.replace('Z', f'(({of} - a)/w)')})/w"

    def area(self, z: np.ndarray | float) -> np.ndarray:
        """Return its integral from 0."""
        integral = SHAPES[self.shape]
        return integral((z - self.place) / self.width) - integral(-self.place / self.width)

    def problem(self, initial: dict, boundary: dict | None = None, **terms: dict) -> gg.Problem:
        """Return a problem in which U is the field u without its units."""
        numbers = {"a": self.place, "w": self.width, "L": self.length, "T": self.time}
        numbers |= {"S": self.size, "u0": self.offset, "D": self.diffusivity}
        model = gg.Model(parameters={**numbers, "U": "(u - u0)/S"}, **terms)
        return gg.Problem(model, self.mesh, initial, (0, self.time), boundary=boundary)

    def mean(self, values: np.ndarray) -> float:
        """Return the mean of some cell values."""
        return float(values @ self.mesh.volumes / self.mesh.volumes.sum())


def _latent_heat(draw: _Draw) -> Drawn:
    terms = {"capacity": {"u": f"1 + {draw.peak('U')}"}, "diffusivity": {"u": "D"}}
    problem = draw.problem({"u": "u0"}, reaction={"u": "2*S/T"}, **terms)

    def error(solution: gg.Solution) -> float:
        u = (solution["u"][-1] - draw.offset) / draw.size
        return draw.mean(u + draw.area(u)) - 2

    return Drawn("capacity", problem, draw.options, error)


def _enthalpy(draw: _Draw) -> Drawn:
    terms = {"storage": {"u": "u + S*min(max((U - a)/w, 0), 1)"}, "diffusivity": {"u": "D"}}
    heating = gg.Flux(f"2*S/T*L/{draw.mesh.power + 1}")
    problem = draw.problem({"u": "u0"}, {"u": (None, heating)}, **terms)

    def error(solution: gg.Solution) -> float:
        u = (solution["u"][-1] - draw.offset) / draw.size
        return draw.mean(u + np.clip((u - draw.place) / draw.width, 0, 1)) - 2

    return Drawn("storage", problem, draw.options | {"method": "sdirk4"}, error)


def _counter(draw: _Draw) -> Drawn:
    """Let q count while u, or its lead over another field, passes a range."""
    lead = "U" if draw.random.random() < 0.5 else "(U - v)"
    lag = int(lead != "U")
    reaction = {"u": f"{1 + lag}*S/T", "v": f"{lag}/T", "q": f"{draw.peak(lead)}/T"}
    problem = draw.problem({"u": "u0", "v": 0, "q": 0}, reaction=reaction, diffusivity={"u": "D"})
    return Drawn("reaction", problem, draw.options, lambda s: draw.mean(s["q"][-1]) - draw.area(1))


def _valve(draw: _Draw) -> Drawn:
    inflow = gg.Flux(f"{draw.peak('U')}/T*L/{draw.mesh.power + 1}")
    terms = {"reaction": {"u": "S/T"}, "diffusivity": {"u": "D", "q": "D"}}
    problem = draw.problem({"u": "u0", "q": 0}, {"q": (None, inflow)}, **terms)
    return Drawn("boundary", problem, draw.options, lambda s: draw.mean(s["q"][-1]) - draw.area(1))


def _source(draw: _Draw) -> Drawn:
    """Feed a fixed or a moving place."""
    draw.mesh = gg.Mesh.uniform(0, draw.length, max(draw.mesh.cells, 10))
    moves = draw.random.random() < 0.4
    peak = draw.peak("x/L - (t/T - 0.5)/4" if moves else "x/L")
    problem = draw.problem({"u": 0}, reaction={"u": f"2*t/T^2*S*{peak}"}, diffusivity={"u": "D"})
    times = (np.arange(1000) + 0.5) / 1000
    shifts = (times - 0.5) / 4 * moves
    total = np.mean(2 * times * (draw.area(1 - shifts) - draw.area(-shifts)))

    def error(solution: gg.Solution) -> float:
        return draw.mean(solution["u"][-1]) / draw.size - total

    # The first-order schemes err by 1/steps on this source, whatever its width.
    options = draw.options | {"method": "tr-bdf2"} if "dt" in draw.options else draw.options
    return Drawn("moving source" if moves else "source", problem, options, error)


def _wall(draw: _Draw) -> Drawn:
    """Pass a steady flux through a thin barrier, or through a peak of the diffusivity in u."""
    draw.mesh = gg.Mesh.uniform(0, draw.length, max(draw.mesh.cells, 10))
    is_in_x = draw.random.random() < 0.5
    diffusivity = f"50*D/(1 + {draw.peak('x/L')})" if is_in_x else f"50*D*(1 + {draw.peak('U')})"
    ends = {"u": (gg.Dirichlet("u0"), gg.Dirichlet("u0 + S"))}
    problem = draw.problem({"u": "u0 + S*x/L"}, ends, diffusivity={"u": diffusivity})
    unit, factor = -50 * draw.diffusivity * draw.size / draw.length, 1 + draw.area(1)

    def error(solution: gg.Solution) -> float:
        return solution.flux("u")[-1, 0] / unit * (factor if is_in_x else 1 / factor) - 1

    problem = problem.replace(mean="harmonic") if is_in_x else problem
    return Drawn("barrier" if is_in_x else "diffusivity", problem, {}, error)


def narrow(seed: int) -> Drawn:
    """Return a problem with a narrow feature."""
    kinds = _latent_heat, _enthalpy, _counter, _valve, _source, _wall
    return kinds[seed % len(kinds)](_Draw(seed))


def smooth(seed: int) -> Drawn:
    """Return a problem with nothing narrow in it."""
    draw = _Draw(seed)
    draw.mesh, draw.offset = draw.mesh.resized(int(draw.random.choice([20, 50, 100]))), 0.0

    def pick(*texts: str) -> str:
        return str(draw.random.choice(texts))

    kinetics = pick(
        *("U*(1 - U)", "U^2/(0.3 + U^2) - U", "exp(-2/(1 + U))", "tanh(2 - 3*U)", "sin(4*U)"),
        *("exp(-(U - 0.5)^2)", "1 - sqrt(U)", "U*(1 - U)*exp(U/(1 + U))", "1/(1 + exp(4*U - 2))"),
    )
    source = pick(
        *("0", "sin(3*x/L)^2*exp(-t/T)", "exp(-((x/L - t/T)/0.2)^2)", "exp(-x/L - t/T)"),
        *("x/L*U", "1 + cos(6*(x/L - t/T))", "(t > T/2)*x/L"),
    )
    diffusivity = pick("1", "1 + U^2", "exp(U)", "2 + sin(7*x/L)", "1 + tanh(4*U - 2)/2", "1 + x/L")
    ends = [None, gg.Dirichlet("S*(1 + sin(3*t/T))/2"), gg.Flux("S*L/T*(1 - U^2)"), gg.Neumann(0)]
    terms = {"reaction": {"u": f"S/T*({kinetics} + {source})"}}
    terms["diffusivity"] = {"u": f"D/10*({diffusivity})"}
    terms["capacity"] = {"u": pick("1", "1", "1 + U^2", "1 + x/L")}
    start = pick("0", "S*(1 + cos(pi*x/L))/2", "S*exp(-(3*x/L)^2)")
    problem = draw.problem({"u": start}, {"u": (None, ends[draw.random.integers(4)])}, **terms)
    options = draw.options | {"dt": draw.time / 200} if "dt" in draw.options else draw.options
    return Drawn("smooth", problem.replace(mean=pick("arithmetic", "harmonic")), options, np.size)


def outcome(drawn: Drawn) -> str:
    """Solve, and say what came of it: "failed", "warned", "right" or "wrong"."""
    with warnings.catch_warnings(action="ignore", category=gg.AccuracyWarning):
        try:
            solution = gg.solve(drawn.problem, **drawn.options)
        except gg.IntegrationError:
            return "failed"
    if solution.warnings:
        return "warned"
    return "right" if drawn.kind == "smooth" or abs(drawn.error(solution)) <= ALLOWED else "wrong"


def measure(seeds: range) -> tuple[str, bool]:
    """Tabulate the outcomes, and say whether none is silently wrong and no smooth one warns."""
    found = collections.defaultdict(collections.Counter)
    for drawn in (draw(seed) for draw in (narrow, smooth) for seed in seeds):
        found[drawn.kind][outcome(drawn)] += 1
    words = ("right", "warned", "failed", "wrong")
    rows = [[kind.capitalize(), *(seen[word] for word in words)] for kind, seen in found.items()]
    header = ["Feature", "Right to 1%", "Warns", "Fails with an error", "Silently wrong"]
    holds = set(found["smooth"]) == {"right"} and not any(s["wrong"] for s in found.values())
    return pages.table(header, rows), holds
