"""Seeded random problems that settle, for comparing "steady" with a long run."""

from __future__ import annotations

import numpy as np

import gg_mol as gg

LONG = 1e4  # a thousand times the slowest time scale of diffusion


def random_problem(seed: int, cells: int) -> gg.Problem:
    """Return a problem with random coefficients. The seed also picks one of six kinds of model."""
    rng = np.random.default_rng(seed)
    numbers = dict(zip("abkD", 10 ** rng.uniform(-1, 1, 4), strict=True))
    numbers |= dict(zip(("at", "width", "height"), rng.uniform(0.1, 0.9, 3), strict=True))
    medium, bump = "D*(1 + sin(7*x)/2)", "height*exp(-(x - at)^2/(width/4)^2)"
    wall = {"u": (None, gg.Dirichlet(1))}
    terms, initial, boundary = [
        ({"reaction": {"u": "-10*k*u/(a + u)"}}, {}, wall),  # uptake that saturates
        ({"reaction": {"u": "k*u*(1 - u)"}}, {}, None),  # logistic growth
        ({"reaction": {"u": "30*k*u*(1 - u)*(u - 0.2)"}}, {}, None),  # two stable states
        (  # binding, with a conserved total
            {"reaction": {"u": "b*v - k*u*(a - v)", "v": "k*u*(a - v) - b*v"}},
            {"v": 0},
            None,
        ),
        (  # a drift, and a diffusivity that depends on the field
            {"reaction": {"u": "-k*u"}, "diffusivity": {"u": "D*(a + u)"}, "velocity": {"u": "b"}},
            {},
            {"u": (gg.Flux(1), gg.Neumann(0))},
        ),
        (  # a sheet in a stirred tank that is fed
            {"reaction": {"u": "-k*u^2"}, "lumped": {"B": "a*(1 - B) + right(flux(u))"}},
            {"B": 0},
            {"u": (None, gg.Flux("b*(B - u)"))},
        ),
    ][seed % 6]
    model = gg.Model(**{"diffusivity": {"u": medium}} | terms, parameters=numbers)
    mesh = gg.Mesh.uniform(
        0, 1, cells, str(rng.choice(["slab", "sphere"])) if seed % 6 < 4 else "slab"
    )
    return gg.Problem(model, mesh, {"u": bump} | initial, (0, LONG), boundary=boundary)
