import numpy as np
import pytest

import gg_mol as gg

EXACT = {"u": "0.5 + 0.3*cos(2*x + t)", "v": "0.5 + 0.4*sin(3*x)*exp(-t)", "w": "cos(t)*exp(-x)"}
ENDS = {
    "dirichlet": (gg.Dirichlet(0), gg.Dirichlet(0)),
    "neumann": (gg.Neumann(0), gg.Neumann(0)),
    "robin": (gg.Robin(2, -1, 0), gg.Robin(1, 3, 0)),
}


def tumour(mesh, ends=None):
    model = gg.models.gatenby_gawlinski(d=2, D=0.5, c=5, A=gg.profiles.Sinusoid(0.5, 1, 3))
    boundary = ends and dict.fromkeys("vw", ends)
    return gg.Problem(model, mesh, dict.fromkeys("uvw", 0), (0, 0.5), boundary=boundary)


def assert_second_order(study, error):
    last = study.table[study.table.cells == study.table.cells.max()]
    assert last.order.to_numpy() == pytest.approx(2, abs=0.1)
    assert (last.error < error).all()


@pytest.mark.parametrize("geometry", ["slab", "cylinder", "sphere"])
@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.slow
def test_manufactured_tumour(geometry, ends):
    for ratio in (1, 4):
        made = gg.manufacture(
            tumour(gg.Mesh.graded(0.5, 1.5, 20, ratio, geometry), ENDS[ends]), EXACT
        )
        means = ["arithmetic", "harmonic", {"w": "integral"}]
        assert_second_order(gg.studies.space_order(made, [80, 160], means, norm="max"), 2.5e-4)


@pytest.mark.parametrize("geometry", ["cylinder", "sphere"])
@pytest.mark.slow
def test_manufactured_tumour_through_the_centre(geometry):
    even = {"u": "0.5 + 0.3*cos(2*x)*cos(t)", "v": "exp(-x^2 - t)", "w": "cos(x*(1 + t))"}
    made = gg.manufacture(tumour(gg.Mesh.uniform(0, 1, 20, geometry)), even)
    assert_second_order(gg.studies.space_order(made, [40, 80], norm="l2"), 3e-4)


def layered(at):
    model = gg.Model({"u": "-u^2"}, {"u": "A"}, {"A": gg.profiles.Step(1, 10, at)})
    return gg.Problem(model, gg.Mesh.uniform(0, 1, 10), {"u": 0}, (0, 0.5))


@pytest.mark.parametrize(("at", "mean"), [(0.5, "harmonic"), (1 / 3, "integral")])
def test_manufactured_across_a_jump(at, mean):
    wave = f"sin(2*(x - {at}))"
    made = gg.manufacture(layered(at), {"u": f"exp(-t)*(1 + where(x < {at}, {wave}, {wave}/10))"})
    study = gg.studies.space_order(made, [40, 160, 640], [mean, "arithmetic"])
    assert study.table.order[[2, 5]].tolist() == pytest.approx([2, 1], abs=0.1)
    assert study.table.error[2] < 2e-6


@pytest.mark.parametrize(
    ("exact", "words"),
    [("sin(x)", "flux.*jumps"), ("x < 0.5", "value.*jumps"), ("abs(x - t)", "fixed points")],
)
def test_what_cannot_be_manufactured_is_refused(exact, words):
    with pytest.raises(gg.InputError, match=words):
        gg.manufacture(layered(0.5), {"u": exact})


def test_ablowitz_zeppetella_wave():
    wave = "(1 + exp(x/sqrt(6) - 5*t/6))^-2"
    mesh, start = gg.Mesh.uniform(-10, 15, 50), {"u": "(1 + exp(x/sqrt(6)))^-2"}
    problem = gg.Problem(
        gg.models.fisher_kpp(), mesh, start, (0, 3), boundary={"u": (gg.Dirichlet(wave),) * 2}
    )
    assert_second_order(
        gg.studies.space_order(problem, [100, 170], exact={"u": wave}, norm="max"), 2e-4
    )


def heat():
    ends = {"u": (gg.Dirichlet(0), gg.Neumann("-pi*exp(-t)"))}
    model = gg.Model({"u": 0}, {"u": "1/pi^2"})
    return gg.Problem(model, gg.Mesh.uniform(0, 1, 10), {"u": "sin(pi*x)"}, (0, 1), boundary=ends)


@pytest.mark.parametrize("norm", ["l1", "l2", "max"])
def test_heat_with_a_moving_gradient(norm):
    assert_second_order(
        gg.studies.space_order(heat(), exact={"u": "exp(-t)*sin(pi*x)"}, norm=norm), 2e-4
    )


def test_convergence_at_uneven_ratios_on_a_graded_mesh():
    problem = heat().replace(mesh=gg.Mesh.graded(0, 1, 20, 3))
    study = gg.studies.space_order(problem, [40, 55, 130, 170])
    assert study.table.cells.tolist() == [40, 55, 130, 170]
    assert study.table.order[1:].to_numpy() == pytest.approx(2, abs=0.05)
    assert study.table.error[2] < 1e-4


def test_barenblatt_converges_with_the_arithmetic_mean_and_locks_with_the_harmonic():
    exact = "max(0, 1 - x^2/(12*t^(2/3)))/t^(1/3)"
    start = {"u": "max(0, 1 - x^2/12)"}
    problem = gg.Problem(gg.models.porous_medium(), gg.Mesh.uniform(0, 6, 50), start, (1, 3))
    study = gg.studies.space_order(
        problem, [50, 100, 200], ["arithmetic", "harmonic"], exact={"u": exact}, rtol=1e-7
    )
    assert study.fits.order.tolist() == [pytest.approx(1.8, abs=0.4), pytest.approx(0, abs=0.1)]
    assert study.table.error[2] < 1e-4


def test_the_two_means_part_on_a_jump():
    problem, cells = gg.load_case("single-jump-ramp"), [200, 400, 800, 1600, 3200]
    table = gg.studies.space_order(problem, cells, ["arithmetic", {"w": "harmonic"}]).table
    errors = table[table.field == "u"].error.to_numpy().reshape(2, -1)
    from_another_program = [1.69, 1.48, 1.26, 1.94, 1.98, 2.00]  # of the changes between meshes
    assert -np.diff(np.log2(-np.diff(errors))).ravel() == pytest.approx(
        from_another_program, abs=0.02
    )


def test_floors_are_flagged_and_left_out():
    exact = {"u": "exp(-t)*sin(pi*x)"}
    coarse_steps = gg.studies.space_order(
        heat(), [5, 10, 160], exact=exact, method="paper-imex", dt=0.001
    )
    assert coarse_steps.table.status.tolist() == ["ok", "ok", "floor: error in time"]
    assert coarse_steps.fits.order[0] == pytest.approx(coarse_steps.table.order[1])
    flat = gg.studies.space_order(heat().replace(initial={"u": 1}, boundary={"u": ENDS["neumann"]}))
    assert flat.table.status.str.startswith("floor").all()
    assert np.isnan(flat.fits.order[0])


@pytest.mark.parametrize("geometry", ["slab", "sphere"])
@pytest.mark.parametrize("start", ["x < 0.5", "abs(x - 0.5)", "max(x - 0.5, 0)^2", "x < 0.437"])
def test_the_reference_does_not_ring(start, geometry):
    still = gg.Problem(
        gg.Model({"u": "-u"}), gg.Mesh.uniform(0, 1, 40, geometry), {"u": start}, (0, 1)
    )
    table = gg.studies.space_order(still, [40, 60, 100], norm="max").table
    assert table.status.str.startswith("floor").all()
    assert table.error.max() < 1e-8


def test_norms_are_means_by_volume():
    mesh = gg.Mesh.uniform(0, 1, 10, "sphere")
    still = gg.Problem(gg.Model({"u": 0}), mesh, {"u": 0}, (0, 1))
    for norm, mean in (("l1", 1 / 8), ("l2", 1 / 8**0.5)):
        with pytest.warns(gg.AccuracyWarning, match="not with the exact"):
            study = gg.studies.space_order(still, [10, 20], exact={"u": "x < 0.5"}, norm=norm)
        assert study.table.error.tolist() == pytest.approx([mean, mean])


def test_an_exact_solution_does_not_outlive_its_parameters():
    model = gg.Model({"u": "-k*u"}, {"u": "D"}, {"D": 1, "k": 0, "rate": "D*pi^2"})
    problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 10), {"u": "cos(pi*x)"}, (0, 0.1))
    known = problem.replace(exact={"u": "exp(-rate*t)*cos(pi*x)"})
    assert_second_order(gg.studies.space_order(known.replace(parameters={"D": 2})), 1e-4)
    assert known.replace(parameters={"D": 2, "k": 0}).exact
    assert not known.replace(parameters={"k": 1}).exact
    made = gg.manufacture(problem, {"u": "sin(x + t)"}).replace(parameters={"k": 3, "D": 2})
    assert made.exact
    assert_second_order(gg.studies.space_order(made), 1e-4)
    known.model.parameters["k"] = 1
    assert "the PDE's solution" in gg.studies.space_order(known).findings[0]
    with pytest.warns(gg.AccuracyWarning, match="does not solve this problem"):
        gg.studies.space_order(known, exact=known.exact)


@pytest.mark.parametrize(
    "jump", ["t > 0.3", "heaviside(t - 0.3)", "floor(t/0.3)", "0.3 < t < 0.3001"]
)
def test_a_jump_in_time_cannot_be_manufactured(jump):
    with pytest.raises(gg.InputError, match=r"jumps by .* at t = 0\.3"):
        gg.manufacture(heat(), {"u": f"sin(x)*({jump})"})


def test_a_corner_in_time_can_be_manufactured():
    made = gg.manufacture(heat(), {"u": "sin(x)*max(t - 0.3, 0)"})
    assert_second_order(gg.studies.space_order(made), 1e-4)


def test_the_worst_time_in_space():
    decaying = heat().replace(t_span=(0, 8), exact={"u": "exp(-t)*sin(pi*x)"})
    worst, last = (gg.studies.space_order(decaying, [40, 80], at=at) for at in ("all", "end"))
    solution = gg.solve(decaying.replace(mesh=gg.Mesh.uniform(0, 1, 80)), rtol=1e-10)
    averages = -np.diff(np.cos(np.pi * solution.mesh.edges)) * 80 / np.pi
    by_hand = np.abs(solution["u"] - np.outer(np.exp(-solution.t), averages)).mean(axis=1).max()
    assert worst.table.error[1] == pytest.approx(by_hand, rel=1e-3)
    assert worst.table.error[1] > 2 * last.table.error[1]


@pytest.mark.parametrize("exact", [None, {"u": "exp(-t)*sin(pi*x)"}])
@pytest.mark.parametrize(
    ("method", "power", "order"), [("paper-imex", 1, 1), ("paper-imex", 2, 2), ("ars222", 1, 2)]
)
def test_the_order_with_steps_and_cells_refined_together(method, power, order, exact):
    cells = np.array([80, 160, 320])
    dts = 0.02 * (80 / cells) ** power
    study = gg.studies.joint_order(heat(), cells, dts, method=method, exact=exact)
    assert study.fits.order[0] == pytest.approx(order, abs=0.05)
    assert study.table.dt.tolist() == dts.tolist()
    assert study.table.error.iloc[-1] < (1e-3 if method == "paper-imex" else 2e-5)
    assert f"h^{power}." in str(study)
    study.plot()


def test_joint_order_halves_the_step_with_the_cells_and_refuses_what_cannot():
    study = gg.studies.joint_order(heat(), method="ars222", dt=0.1)
    assert study.table.dt.tolist() == [0.1, 0.05, 0.025, 0.0125]
    with pytest.raises(gg.InputError, match="cannot honour dt"):
        gg.studies.joint_order(heat(), method="bdf")
    with pytest.raises(gg.InputError, match="one for each"):
        gg.studies.joint_order(heat(), [10, 20], [0.1])
