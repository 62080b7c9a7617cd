"""Problems with transport, algebraic fields and coupled ends, against their closed forms."""

import numpy as np
import pytest

import gg_mol as gg
from tests.support import slopes

TIGHT = {"rtol": 1e-9, "atol": 1e-12}


def drifting_wave():
    model = gg.Model({"u": "-0.3*u"}, {"u": 0.05}, velocity={"u": 0.7})
    exact = {"u": "exp(-0.3*t)*(1 + exp(-0.2*pi^2*t)*sin(2*pi*(x - 0.7*t) + 1)/2)"}
    return model, (0, 1), 1, "periodic", exact


def burgers():
    exact = {"u": "1/2 - tanh((x - t/2 - 1/4)/0.2)/2"}
    model = gg.Model(diffusivity={"u": 0.05}, flux={"u": "u^2/2"})
    return model, (0, 1), 1, gg.Dirichlet(exact["u"]), exact


def keller_segel_band():
    """Keller and Segel, J. Theor. Biol. 30 (1971) 235."""
    exact = {"b": "exp(t - x)/(1 + exp(t - x))^2", "s": "1/(1 + exp(t - x))"}
    model = gg.Model({"b": 0, "s": "-b"}, {"b": 1}, velocity={"b": "2*dx(s)/s"})
    return model, (-10, 15), 5, gg.Dirichlet(exact["b"]), exact


def algebraic_field():
    g = "exp(-(pi^2 + 1/(1 + pi^2))*t)*cos(pi*x)"
    model = gg.Model({"u": "-w", "w": "u - w"}, {"u": 1, "w": 1}, capacity={"w": 0})
    return model, (0, 1), 0.2, None, {"u": f"exp(-t) + {g}", "w": f"exp(-t) + {g}/(1 + pi^2)"}


def gouy_chapman():
    f = "2*log((1 + tanh(1/2)*exp(-x))/(1 - tanh(1/2)*exp(-x)))"
    exact = {"p": f"exp(-{f})", "n": f"exp({f})", "f": f}
    model = gg.Model(
        {"p": 0, "n": 0, "f": "(p - n)/2"},
        {"p": 1, "n": 1, "f": 1},
        velocity={"p": "-dx(f)", "n": "dx(f)"},
        capacity={"f": 0},
    )
    ends = {name: (None, gg.Dirichlet(value)) for name, value in exact.items()}
    return model, (0, 3), 200, ends | {"f": gg.Dirichlet(f)}, exact


def reacting_wall():
    u = "erf(x/(2*sqrt(t))) + exp(x + t)*erfc(x/(2*sqrt(t)) + sqrt(t))"
    ends = {"u": (gg.Neumann("u"), None), "v": (gg.Neumann("-u"), None)}
    return gg.Model(diffusivity={"u": 1, "v": 1}), (0, 10), 1, ends, {"u": u, "v": f"1 - ({u})"}


# Each with any start that is not the solution's.
PROBLEMS = {
    drifting_wave: {},
    burgers: {},
    keller_segel_band: {},
    algebraic_field: {"w": 0},
    gouy_chapman: {"p": 1, "n": 1, "f": 0},
    reacting_wall: {"u": 1, "v": 0},
}


def posed(make, cells, **options):
    model, span, end, boundary, exact = make()
    model = gg.Model(
        model.reaction,
        model.diffusivity,
        {f"{f}0": text for f, text in exact.items()},
        velocity=model.velocity,
        flux=model.flux,
        capacity=model.capacity,
    )
    initial = {f: f"{f}0" for f in exact} | PROBLEMS[make]
    mesh = gg.Mesh.uniform(*span, cells)
    return gg.Problem(model, mesh, initial, (0, end), boundary=boundary, exact=exact, **options)


@pytest.mark.parametrize("method", ["rodas5p", "ida"])
@pytest.mark.parametrize("make", PROBLEMS)
def test_second_order(make, method):
    cells = [400, 800, 1600]  # on 200, the band's error takes s below zero, where it is singular
    table = gg.studies.space_order(posed(make, 100), cells, method=method, norm="max").table
    assert set(table.status) == {"ok"}
    assert table.order.dropna().between(1.9, 2.1).all()
    assert table.error[table.cells == 1600].max() < 1e-4


@pytest.mark.parametrize("method", ["rodas5p", "ida"])
def test_values_at_points(method):
    """u(0, 1) is e erfc(1). The other is from the sine series of SUNDIALS' cvsAdvDiff."""
    model = gg.Model(diffusivity={"u": 1}, velocity={"u": -0.5})
    cells, errors = [50, 100, 200], []
    for count in cells:
        mesh, start = gg.Mesh.uniform(0, 2, count), {"u": "x*(2 - x)*exp(2*x)"}
        drifting = gg.Problem(model, mesh, start, (0, 0.5), boundary=gg.Dirichlet(0))
        inside = gg.solve(drifting, method, **TIGHT).at("u", 1)[-1]
        on_wall = gg.solve(posed(reacting_wall, count), method, **TIGHT).at("u", 0)[-1]
        errors.append(np.abs([inside - 3.0061795, on_wall - 0.4275835762]))
    for each in np.transpose(errors):
        assert slopes(cells, each) == pytest.approx(-2, abs=0.1)
        assert each[-1] < 2e-4


def test_the_three_schemes_have_their_orders():
    schemes = ["exponential", "central", "upwind"]
    table = gg.studies.space_order(posed(drifting_wave, 100), [200, 400], advections=schemes).table
    finest = table[table.cells == 400].set_index("advection")
    assert finest.order[schemes].tolist() == pytest.approx([2, 2, 1], abs=0.03)
    assert (finest.error[schemes] < [1e-5, 1e-5, 2e-3]).all()
