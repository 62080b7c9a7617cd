"""The time of a step in a disc, against that of one on its rectangle."""

from __future__ import annotations

import functools

import gg_mol as gg
from validation.bench.timing import best_times, shown, versus
from validation.pages import table

_DT, _FEW, _MANY = 1e-3, 2, 22


def _row(cells: int, wall: gg.Dirichlet | None) -> list[str]:
    side, model = gg.Mesh.uniform(-1, 1, cells), gg.Model({"u": "u*(1 - u)"}, {"u": 1})
    start, calls = {"u": "exp(-20*((x - 0.3)^2 + y^2))"}, {}
    for name, inside in {"rectangle": None, "disc": "x^2 + y^2 < 1"}.items():
        grid = gg.Grid(side, side, inside=inside)
        for steps in (_FEW, _MANY):
            problem = gg.Problem(model, grid, start, (0, steps * _DT), boundary=wall)
            options = {"dt": _DT, "t_eval": [steps * _DT]}
            calls[f"{name} {steps}"] = functools.partial(gg.solve, problem, "rodas5p", **options)
    best = best_times(calls, least_turns=3)
    plain, disc = (  # the difference leaves out the set-up
        (best[f"{name} {_MANY}"] - best[f"{name} {_FEW}"]) / (_MANY - _FEW)
        for name in ("rectangle", "disc")
    )
    boundary = "A given value" if wall else "No flux"
    return [f"{cells} x {cells}", boundary, shown(plain), versus(disc, plain)]


def race(sizes: tuple[int, ...] = (128, 512)) -> str:
    """Time equal steps of `rodas5p` on Fisher's equation."""
    rows = [_row(cells, wall) for cells in sizes for wall in (None, gg.Dirichlet(0))]
    return table(["Cells", "Boundary", "A step on the rectangle", "A step in the disc"], rows)
