"""Seeded random problems with a narrow feature and an exact balance; and smooth ones.

One whose feature lies in time must be right to 1%, or say that its steps are too long. One whose
feature lies in space may not be off by 20% in silence. A smooth one must be right on twice the
cells, with no warning. A run may fail only in the way of `STALLS`.
"""

from __future__ import annotations

import collections
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import gg_mol as gg
from validation import pages
from validation.trust.smooth import Smooth

SEEDS = range(5000, 5200)  # the guards were developed on seeds below 1,000
ALLOWED = 0.01
ADAPTIVE = ("rodas5p", "rodas5p", "rodas4p", "sdirk4", "ark436", "bdf", "radau", "ida", "cvode")
FIXED = ("paper-imex", "ars222", "tr-bdf2", "rodas5p")
COLUMNS = ("Right to 1%", "Right, but warns", "Off, silently", "Off, and warns", "Fails")
RIGHT, _, SILENTLY_OFF, _, FAILS = COLUMNS
LONG_STEPS = "too long for a narrow range|falls between two steps of dt|falls inside a step of dt"
COARSE, FAR_OFF = "the mesh is too coarse", 0.2
IN_SPACE = ("moving source", "diffusivity")  # a fixed source or barrier is exact on any cells
# The known failure: a diffusivity that jumps can hold a cell at its threshold.
STALLS = {"diffusivity": "jumps at the value .* and drives it back from both sides"}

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
        *("0", "sin(3*X)^2*exp(-Z)", "exp(-((X - Z)/0.2)^2)", "exp(-X - Z)"),
        *("X*U", "1 + cos(6*(X - Z))", "(Z > 1/2)*X"),
    )
    diffusivity = pick("1", "1 + U^2", "exp(U)", "2 + sin(7*X)", "1 + tanh(4*U - 2)/2", "1 + X")
    capacity = pick("1", "1", "1 + U^2", "1 + X")
    start = pick("0", "(1 + cos(pi*X))/2", "exp(-(3*X)^2)")
    held, inflow = "(1 + sin(3*Z))/2", "1 - U^2"
    end, *at_end = [
        (None, "0", None),
        (gg.Dirichlet(_in_units(f"S*{held}")), "0", held),
        (gg.Flux(f"S*L/T*({inflow})"), inflow, None),
        (gg.Neumann(0), "0", None),
    ][draw.random.integers(4)]
    plain = Smooth(f"{kinetics} + {source}", f"({diffusivity})/10", capacity, start, *at_end)
    terms = {
        "reaction": {"u": _in_units(f"S/T*({plain.reaction})")},
        "diffusivity": {"u": _in_units(f"D*{plain.diffusivity}")},
        "capacity": {"u": _in_units(capacity)},
    }
    problem = draw.problem({"u": _in_units(f"S*{start}")}, {"u": (None, end)}, **terms)
    options = draw.options | {"dt": draw.time / 200} if "dt" in draw.options else draw.options

    def error(solution: gg.Solution) -> float:
        truth = plain.final_averages(solution.mesh.cells, draw.mesh.power)
        return np.abs(solution["u"][-1] / draw.size - truth).max() / (np.abs(truth).max() or 1)

    return Drawn("smooth", problem, options, error)


def _in_units(text: str) -> str:
    return text.replace("X", "(x/L)").replace("Z", "(t/T)")


class Outcome(NamedTuple):
    """The size of the relative `error`, NaN if the run failed; and its warnings or its failure."""

    error: float
    messages: list[str]

    @property
    def column(self) -> str:
        """The one of `COLUMNS` that it counts in."""
        if np.isnan(self.error):
            return FAILS
        return COLUMNS[2 * (self.error > ALLOWED) + bool(self.messages)]


def outcome(drawn: Drawn) -> Outcome:
    """Solve, and measure the error."""
    with warnings.catch_warnings(action="ignore", category=gg.AccuracyWarning):
        try:
            solution = gg.solve(drawn.problem, **drawn.options)
        except gg.IntegrationError as failure:
            return Outcome(np.nan, [str(failure)])
    return Outcome(abs(float(drawn.error(solution))), list(solution.warnings))


def is_as_promised(drawn: Drawn, found: Outcome) -> bool:
    """Say whether a result is as this module's docstring promises."""
    if drawn.kind == "smooth":
        if found.column == SILENTLY_OFF:
            finer = drawn.problem.mesh.resized(2 * drawn.problem.mesh.cells)
            found = outcome(drawn._replace(problem=drawn.problem.replace(mesh=finer)))
        return found.column == RIGHT
    if found.column == FAILS:
        return drawn.kind in STALLS and bool(re.search(STALLS[drawn.kind], found.messages[0]))
    of_steps = [said for said in found.messages if not said.startswith(COARSE)]
    if not all("dt" in drawn.options and re.search(LONG_STEPS, said) for said in of_steps):
        return False
    if drawn.kind in IN_SPACE:
        return found.error < FAR_OFF or bool(found.messages)
    return found.error <= ALLOWED or bool(of_steps)


def measure(seeds: range) -> tuple[str, bool]:
    """Tabulate the outcomes, and say whether each is as promised."""
    counts, holds = collections.defaultdict(collections.Counter), True
    for drawn in (draw(seed) for draw in (narrow, smooth) for seed in seeds):
        counts[drawn.kind][(found := outcome(drawn)).column] += 1
        holds &= is_as_promised(drawn, found)
    rows = [[kind.capitalize(), *(seen[c] for c in COLUMNS)] for kind, seen in counts.items()]
    return pages.table(["Feature", *COLUMNS], rows), holds
