"""Check that "steady" ends where a long run does, on seeded random problems that settle."""

from __future__ import annotations

import sys

import numpy as np

import gg_mol as gg
from gg_mol.refinement.driver import solved
from validation import pages

LONG = 1e4  # a thousand times the slowest time scale of diffusion
SEEDS, AGREEMENT = range(500), 1e-6  # the latter of a field's size, which is 1 or more
_BUMP = "height*exp(-(x - at)^2/(width/4)^2)"


def _problem(
    kind: int,
    numbers: dict[str, float],
    medium: str,
    mesh: gg.Mesh | gg.Grid,
    start: str,
    end: float,
) -> gg.Problem:
    """Return one of six kinds of model, in a medium."""
    terms, initial, sides = [
        ({"reaction": {"u": "-10*k*u/(K + u)"}}, {}, {"right": gg.Dirichlet(1)}),  # it saturates
        ({"reaction": {"u": "k*u*(1 - u)"}}, {}, {}),  # logistic growth
        ({"reaction": {"u": "30*k*u*(1 - u)*(u - 0.2)"}}, {}, {}),  # two stable states
        (  # binding, with a conserved total
            {"reaction": {"u": "b*v - k*u*(a - v)", "v": "k*u*(a - v) - b*v"}},
            {"v": 0},
            {},
        ),
        (  # a drift, and a diffusivity that depends on the field
            {
                "reaction": {"u": "-k*u"},
                "diffusivity": {"u": "D*(a + u)"},
                "velocity": {"u": ("b", "k") if isinstance(mesh, gg.Grid) else "b"},
            },
            {},
            {"left": gg.Flux(1), "right": gg.Neumann(0)},
        ),
        (  # a sheet in a stirred tank that is fed
            {"reaction": {"u": "-k*u^2"}, "lumped": {"B": "a*(1 - B) + right(flux(u))"}},
            {"B": 0},
            {"right": gg.Flux("b*(B - u)")},
        ),
    ][kind]
    model = gg.Model(**{"diffusivity": {"u": medium}} | terms, parameters=numbers)
    on_mesh = sides.get("left"), sides.get("right")
    boundary = {"u": sides if isinstance(mesh, gg.Grid) else on_mesh} if sides else None
    return gg.Problem(model, mesh, {"u": start} | initial, (0, end), boundary=boundary)


def _numbers(rng: np.random.Generator) -> dict[str, float]:
    numbers = dict(zip("abkD", 10 ** rng.uniform(-1, 1, 4), strict=True))
    return numbers | dict(zip(("at", "width", "height"), rng.uniform(0.1, 0.9, 3), strict=True))


def random_problem(seed: int, cells: int) -> gg.Problem:
    """Return a problem in a smooth medium, on a mesh. The seed also picks the kind of model."""
    numbers = _numbers(rng := np.random.default_rng(seed))
    geometry = str(rng.choice(["slab", "sphere"])) if seed % 6 < 4 else "slab"
    mesh, medium = gg.Mesh.uniform(0, 1, cells, geometry), "D*(1 + sin(7*x)/2)"
    return _problem(seed % 6, numbers | {"K": numbers["a"]}, medium, mesh, _BUMP, LONG)


def hard_problem(seed: int) -> gg.Problem:
    """Return one with a contrast of up to 1e6, and K down to 1e-9. Odd seeds are on grids."""
    numbers, kind = _numbers(rng := np.random.default_rng(seed)), seed // 2 % 6
    numbers |= {"K": 10 ** rng.uniform(-9, 0), "contrast": 10 ** min(rng.uniform(0, 7), 6)}
    numbers["inside"] = numbers["contrast"] ** rng.choice([-0.5, 0.5])
    geometry = str(rng.choice(["slab", "cylinder"])) if kind < 4 else "slab"
    if seed % 2:
        across, along = rng.integers(6, 17, 2)
        x, y = gg.Mesh.uniform(0, 1, across, geometry), gg.Mesh.uniform(0, 1, along)
        mesh, start = gg.Grid(x, y, periodic="y" if kind == 3 else None), f"{_BUMP}*(1 - y/2)"
        region = "sin(9*x + 9*at)*cos(7*y + 9*width) > 0.2"
    else:
        mesh, start = gg.Mesh.uniform(0, 1, rng.integers(20, 200), geometry), _BUMP
        region = "sin(9*x + 9*at) > 0.2"
    medium = f"D*where({region}, inside, 1/inside)"
    return _problem(kind, numbers, medium, mesh, start, LONG * numbers["contrast"] ** 0.5)


def distance(problem: gg.Problem) -> float:
    """Return how far "steady" ends from a long run; infinity if it fails."""
    # Both are on the same coarse mesh, and `solve` would spend most of its time on saying so.
    run = solved(problem, None, {"t_eval": problem.t_span[1:]}).y
    try:
        state = solved(problem, "steady", {}).y
    except gg.IntegrationError:
        return np.inf
    return float(np.abs(state - run).max() / max(np.abs(run).max(), 1))


def main() -> int:
    """Return 1 if the two disagree on any problem."""
    options = pages.arguments(__doc__, "settling")
    seeds = SEEDS[: 100 if options.brief else None]
    distances = np.array([distance(hard_problem(seed)) for seed in seeds])
    wrong = np.flatnonzero(~(distances <= AGREEMENT))
    text = (
        f"The two agree to {AGREEMENT:g} on {len(seeds) - len(wrong)} of the {len(seeds)} "
        f"problems. The largest difference is {distances.max():.0e}."
    )
    pages.write(options.out, {"settling": text})
    if options.update_docs:
        pages.fill("how-to/steady-states.md", {"settling": text})
    if wrong.size:
        print(f"They DO NOT agree for the seeds {wrong.tolist()}.")
    return int(wrong.size > 0)


if __name__ == "__main__":
    sys.exit(main())
