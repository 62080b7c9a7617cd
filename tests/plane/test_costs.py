"""What once made a run on a grid slow, counted: iterations, trial runs and random numbers."""

import numpy as np
import pytest
from scipy import ndimage

import gg_mol as gg
from gg_mol.description.functions import shapes
from gg_mol.integration import execution
from gg_mol.profiles import RandomField
from tests.plane.support import grid
from validation.bench.strains import langmuir


@pytest.mark.parametrize(
    ("options", "most", "leak"), [({}, 4.5, 1e-9), ({"dt": 0.05}, 5.5, 1e-12)], ids=str
)
def test_a_storage_needs_few_cycles_and_is_conserved(options, most, leak):
    solution = gg.solve(langmuir(32), t_eval=[0, 1], **options)
    assert solution.stats.iterations < most * solution.stats.factorizations
    u, v = solution["u"], solution["v"]
    first, last = (u + 10 * u / (1 + u) + v).mean(axis=(1, 2))
    assert last == pytest.approx(first, rel=leak, abs=0)


@pytest.mark.parametrize(
    ("rates", "changes", "is_tried"),
    [
        (("-w*u", "-P"), {}, False),
        (("P*u - w/(1 + u)", "integral(u*w) - 2*P"), {}, False),
        (("P*u", "integral(u) - P"), {}, True),
        (("w + (t > 0.5)", "integral(w)"), {}, True),
        (("-w*u", "-P"), {"boundary": {"w": (gg.Flux("t"), gg.Flux(0))}}, True),
        (("-w*u", "-P"), {"jumps": [gg.Jump({"P": "P + 1"}, at=0.5)]}, True),
    ],
)
def test_what_must_stay_zero_needs_no_trial_run(rates, changes, is_tried, monkeypatch):
    trials, trial = [], execution._trial
    monkeypatch.setattr(execution, "_trial", lambda *given: trials.append(1) or trial(*given))
    model = gg.Model({"u": "-P*u", "w": rates[0]}, {"w": 1}, lumped={"P": rates[1]})
    start = {"u": 1, "w": 0, "P": 0}
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 20), start, (0, 1), **changes))
    assert bool(trials) == is_tried == (solution["w"].any() or solution["P"].any())


def test_a_random_field_is_drawn_once_for_its_averages(monkeypatch):
    drawn, noise = [], shapes._noise
    monkeypatch.setattr(shapes, "_noise", lambda *a: drawn.append((z := noise(*a)).size) or z)
    RandomField(sigma=0.1, length=0.01, seed=77).averages(grid(8, 8, 1.7, 1.7))
    assert 510**2 < sum(drawn) < 1.3 * 510**2


@pytest.mark.parametrize("axes", [1, 2])
def test_the_tiles_of_a_random_field_are_parts_of_one_lattice(axes):
    """The points straddle the tiles' edges, on both sides of the origin."""
    rng, rows, columns = np.random.default_rng(0), np.arange(-4200, 300), np.arange(-300, 300)
    lattice = shapes._noise(4, rows, columns)
    for axis in (0, 1):
        lattice = ndimage.correlate1d(lattice, shapes._filter(), axis)
    x = rng.choice([-4096, -256, 0, 256], 500) + rng.uniform(-2, 2, 500)
    y = (rng.choice([-256, 0, 256], 500) + rng.uniform(-2, 2, 500)) * (axes - 1)
    whole = ndimage.map_coordinates(lattice, [x - rows[0], y - columns[0]], prefilter=False)
    assert np.log(RandomField(length=3, seed=4)(*(x, y)[:axes])) == pytest.approx(whole, abs=1e-10)
