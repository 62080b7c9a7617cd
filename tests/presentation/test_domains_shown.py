"""What plots, pages and captions show of a solution on a Domain."""

import numpy as np
import pytest

import gg_mol as gg

MODEL, SURFACE = gg.Model({"u": "-k*u"}, {"u": 1}, {"k": 1e8}), {"u": (None, gg.Dirichlet(1))}
PELLET = gg.Problem(MODEL, gg.Domain((0, 1), geometry="sphere"), {"u": 0}, (0, 1), boundary=SURFACE)


def test_a_thin_layer_is_drawn_accurately_and_enlarged():
    solution = gg.solve(PELLET, "steady")
    (axes,) = (figure := solution.plot()).axes
    x, u = axes.lines[0].get_data()
    assert u == pytest.approx(np.exp(1e4 * (x - 1)) / x, abs=1e-4)
    assert u[-1] > 0.99
    start, stop = axes.child_axes[0].get_xlim()
    assert (stop, 3e-4 < stop - start < 1e-3) == (1, True)
    assert f"estimated whole error: {solution.error:.1e}" in figure.get_suptitle()
    for k in (0, 10):
        wide = gg.solve(PELLET.replace(parameters={"k": k}), "steady")
        assert not wide.plot().axes[0].child_axes


def test_pages_and_captions_say_what_was_done(tmp_path):
    problem = PELLET.replace(parameters={"k": 4}, initial={"u": 1})
    solution = gg.solve(problem, error={"u": 1e-5})
    cells = f"{solution.mesh.cells // 2} and {solution.mesh.cells} cells"
    page, paper = (gg.report(solution, tmp_path / n).read_text() for n in ("r.html", "r.tex"))
    for html in (page, solution._repr_html_()):
        assert f"estimated whole error: {solution.error['u']:.1e} for u" in html
        assert cells in html
    assert f"{cells}, combined by Richardson extrapolation" in paper
    assert "The estimated whole error is" in paper
    for text in (page, paper, problem._repr_html_(), problem.mesh._repr_html_()):
        assert not any(words in text for words in ("16 of width", "of equal size", "Means"))
    run = gg.solve(problem.replace(mesh=gg.Mesh.uniform(0, 1, 50, "sphere")), error=1e-5)
    assert "estimated error in time" in run._repr_html_()
    assert "estimated error in time is" in gg.report(run, tmp_path / "r.tex").read_text()


def test_maps_and_animations_hide_the_cells(tmp_path):
    square = gg.Domain((0, 1), (0, 1))
    problem = gg.Problem(gg.Model({"u": "-u"}), square, {"u": "cos(x + 2*y)"}, (0, 1))
    solution = gg.solve(problem, t_eval=[0, 1])
    (animation := gg.plots.animation(solution)).save(tmp_path / "run.gif", "pillow", dpi=30)
    for t, figure in ((0, solution.plot(0)), (1, animation.figure)):
        image = figure.axes[0].images[0]
        x, y = ((edges[1:] + edges[:-1]) / 2 for edges in image.edges)
        assert min(len(x), len(y)) >= 200
        assert np.abs(image.get_array() - np.exp(-t) * np.cos(x + 2 * y[:, None])).max() < 1e-3
