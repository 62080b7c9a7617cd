"""The benchmark problems. Those that a release is raced on use only its interface."""

from __future__ import annotations

import itertools

import numpy as np

import gg_mol as gg

FIRST_SOLVE = "import gg_mol as gg; gg.solve(gg.load_case('periodic'))"

# By viscosity: the true error to reach, and the cells and tolerance with which a release does.
BURGERS = {1e-2: (1e-5, 3000, 1e-6), 1e-3: (3e-5, 30_000, 1e-5), 1e-4: (1e-3, 30_000, 1e-4)}
FLAME_SPEED, FLAME_TIMES = 0.588294, (0.005, 0.01)  # by shooting; and when it is measured


def burgers(viscosity: float, mesh: gg.Mesh | gg.Domain) -> gg.Problem:
    """Return Burgers' front, which goes from x = 1/4 to 3/4."""
    front = "0.5 - 0.5*tanh((x - t/2 - 0.25)/(4*e))"
    model = gg.Model(diffusivity={"u": "e"}, flux={"u": "u^2/2"}, parameters={"e": viscosity})
    start = {"u": front.replace(" - t/2", "")}
    return gg.Problem(model, mesh, start, (0, 1), boundary=gg.Dirichlet(front))


def burgers_error(viscosity: float, mesh: gg.Mesh, u: np.ndarray) -> float:
    """Return the largest error of the cell averages of that front at t = 1."""
    beyond = 2 * viscosity * np.logaddexp(0, (0.75 - mesh.edges) / (2 * viscosity))
    return float(np.abs(u + np.diff(beyond) / mesh.widths).max())


def flame(mesh: gg.Mesh | gg.Domain) -> gg.Problem:
    """Return a flame in SI units."""
    model = gg.Model({"T": "1e10*(2100 - T)*exp(-20000/T)"}, {"T": 2e-5})
    return gg.Problem(model, mesh, {"T": "where(x < 0.001, 2100, 300)"}, (0, 0.01))


def flame_speed(solution: gg.Solution) -> float:
    """Return that flame's speed, from the heat that it has made between two times."""
    heat = np.interp(FLAME_TIMES, solution.t, solution.integral("T"))
    return float(np.diff(heat)[0] / np.diff(FLAME_TIMES)[0] / 1800)


def driven_heat(start: str) -> gg.Problem:
    """Return a small problem with a boundary value that depends on t."""
    model = gg.Model({"u": "-u"}, {"u": "k"}, parameters={"k": 1})
    mesh, ends = gg.Mesh.uniform(0, 1, 50), (gg.Dirichlet("sin(3*t)"), None)
    return gg.Problem(model, mesh, {"u": start}, (0, 1), boundary={"u": ends})


def heat() -> gg.Problem:
    """Return a small problem, whose solve is nearly all set-up."""
    model = gg.Model(diffusivity={"u": "k"}, parameters={"k": 1})
    mesh, ends = gg.Mesh.uniform(0, 1, 50), gg.Dirichlet(0)
    return gg.Problem(model, mesh, {"u": "sin(pi*x)"}, (0, 1), boundary=ends)


def tumour(name: str, cells: int) -> gg.Problem:
    """Return a built-in Gatenby-Gawlinski case on [0, 1]."""
    return gg.load_case(name).replace(mesh=gg.Mesh.uniform(0, 1, cells))


def round_tumour(cells: int, end: float = 20.0) -> gg.Problem:
    """Return the tumour in the plane, with so many cells along each axis."""
    problem = gg.load_case("round-periodic")
    return problem.replace(mesh=problem.mesh.resized(cells), t_span=(0, end))


def brusselator(cells: int) -> gg.Problem:
    """Return the Brusselator of Hairer and Wanner's test set, on finite volumes."""
    return gg.Problem(
        gg.models.brusselator(),
        gg.Mesh.uniform(0, 1, cells),
        initial={"u": gg.profiles.Sinusoid(0.5, 1.5, 2 * np.pi), "v": 3},
        t_span=(0, 10),
        boundary={"u": (gg.Dirichlet(1),) * 2, "v": (gg.Dirichlet(3),) * 2},
    )


def chemotaxis(cells: int, chi: float) -> gg.Problem:
    """Return Keller and Segel's model with logistic growth. Peaks form for a `chi` over 4."""
    reaction, diffusivity = {"n": "n*(1 - n)", "c": "n - c"}, {"n": 1, "c": 1}
    model = gg.Model(reaction, diffusivity, {"chi": chi}, velocity={"n": "chi*dx(c)"})
    start = {"n": "1 + exp(-x^2)/2", "c": 1}
    return gg.Problem(model, gg.Mesh.uniform(0, 20, cells), start, (0, 20))


def ring(cells: int) -> gg.Problem:
    """Return the Brusselator with periodic boundaries."""
    return brusselator(cells).replace(boundary="periodic")


def chain(cells: int, fields: int = 10) -> gg.Problem:
    """Return diffusing species, each of which turns into the next and, more slowly, back."""
    names = [f"c{k}" for k in range(fields)]
    flows = ["0", *(f"({a}^2 - {b}/10)" for a, b in itertools.pairwise(names)), "0"]
    reaction = {name: f"{flows[k]} - {flows[k + 1]}" for k, name in enumerate(names)}
    model = gg.Model(reaction, dict.fromkeys(names, 0.01))
    start = dict.fromkeys(names, 0) | {"c0": gg.profiles.Ramp(5, 0, 0.2, 0.6)}
    return gg.Problem(model, gg.Mesh.uniform(0, 1, cells), start, (0, 10))


def _tumour_with(term: str) -> gg.Problem:
    problem = tumour("periodic", 200)
    model = problem.model
    reaction = model.reaction | {"v": f"{model.reaction['v']} - v*{term}"}
    diffusivity = model.diffusivity | {"v": f"D*(1 - u + {term})"}
    return problem.replace(model=gg.Model(reaction, diffusivity, model.parameters, model.bounds))


def new_numbers(variant: int) -> gg.Problem:
    """Return the tumour model with a further term, in which a number differs for each `variant`."""
    return _tumour_with(f"w^2/{variant + 50}")


def new_equations(variant: int) -> gg.Problem:
    """Return the tumour model with a further term, whose form differs for each `variant`."""
    return _tumour_with(f"v^{variant // 4 + 1}*w^{variant % 4 + 1}/50")
