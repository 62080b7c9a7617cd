"""Sweeps whose members each choose their own cells."""

import numpy as np
import pytest

import gg_mol as gg

MODEL = gg.Model({"u": "-k*u"}, {"u": "A"}, {"k": 1, "A": 1})
LAYER = gg.Problem(
    MODEL, gg.Domain((0, 1)), {"u": 0}, (0, 1), boundary={"u": (None, gg.Dirichlet(1))}
)
STEADY = {"method": "steady", "error": 1e-8}


def uptake(solution):
    return -solution.flux("u")[-1, -1]


def test_final_states_share_their_cells_and_resume(tmp_path):
    first = gg.sweep(LAYER, {"k": [1, 400]}, store=tmp_path, workers=2, **STEADY)
    result = gg.sweep(LAYER, {"k": [1, 400, 9]}, store=tmp_path, **STEADY)
    assert result.encoding["reused"] == 2
    assert result.sel(k=[1, 400]).equals(first)
    roots, edges = np.sqrt(result.k.values)[:, None], np.linspace(0, 1, 257)
    exact = 256 * np.diff(np.sinh(roots * edges)) / (roots * np.cosh(roots))
    assert (np.abs(result.u - exact).max("cell") <= 1e-8).all()
    assert ((result.whole_error > 0) & (result.whole_error <= 1e-8)).all()
    (axes,) = gg.plots.sweep(result).axes
    assert axes.lines[0].get_xdata() == pytest.approx(edges[1:] - 1 / 512)


def test_the_domain_itself_can_vary(tmp_path):
    regions = [gg.Domain((0, 1)), gg.Domain((0, 2)), gg.Mesh.uniform(0, 3, 400)]
    for reused in (0, 3):
        result = gg.sweep(
            LAYER, {"mesh": regions}, {"uptake": uptake}, store=tmp_path, method="steady"
        )
        assert result.encoding["reused"] == reused
        assert result.uptake.values == pytest.approx(np.tanh([1, 2, 3]), abs=1e-4)
        assert result.whole_error.isnull().values.tolist() == [False, False, True]


def test_a_store_tells_callables_and_earlier_states_apart(tmp_path):
    media = {"even": lambda x: 1 + 0 * x, "wavy": lambda x: 1 + np.sin(32 * np.pi * x) / 2}
    for reused, (name, medium) in enumerate(media.items()):
        vary = {"A": {"even": media["even"], name: medium}}
        result = gg.sweep(LAYER, vary, {"uptake": uptake}, store=tmp_path / "a", **STEADY)
        assert result.encoding["reused"] == reused
    assert abs(result.uptake.diff("A")) > 0.01
    start = LAYER.replace(initial={"u": "x^2"})
    one, other = (gg.solve(start.replace(parameters={"k": k})).resume(2).problem for k in (1, 2))
    for reused in (0, 1):
        assert gg.sweep(one, {"k": [3]}, store=tmp_path / "b").encoding["reused"] == reused
    with pytest.raises(gg.InputError, match="another problem"):
        gg.sweep(other.replace(parameters={"k": 1}), {"k": [3]}, store=tmp_path / "b")


def test_what_cannot_be_meant_is_refused():
    with pytest.raises(gg.InputError, match="no effect on a Domain"):
        gg.sweep(LAYER, {"mean": ["arithmetic", "harmonic"]})
    with pytest.raises(gg.InputError, match="name is taken"):
        gg.sweep(LAYER, {"k": [1]}, {"whole_error": uptake})
