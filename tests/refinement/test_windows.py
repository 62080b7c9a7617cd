"""Thin fronts on a Domain, whose fine cells follow them from window to window."""

import itertools

import numpy as np
import pytest
from scipy.special import erfc

import gg_mol as gg
from gg_mol.description.functions.profiles import Formula
from gg_mol.refinement import following, in_space, levels, windows
from gg_mol.refinement.grading import work_of
from gg_mol.results.remapping import remapped
from validation.trust import closed_forms, whole

ENDS = {"u": (gg.Dirichlet(1), gg.Dirichlet(0))}
FRONT = "0.5 - 0.5*tanh((x - 0.25)/(4*e))"


def burgers(e, start=FRONT, **more):
    model = gg.Model(diffusivity={"u": "e"}, flux={"u": "u^2/2"}, parameters={"e": e}, **more)
    initial = {"u": start} | dict.fromkeys(model.lumped, 0)
    return gg.Problem(model, gg.Domain((0, 1)), initial, (0, 1), boundary=ENDS)


def error_of(solution, e, place=lambda t: 0.25 + t / 2):
    worst = 0
    for row, t in enumerate(solution.t):
        x = np.r_[np.linspace(0, 1, 51), place(t) + e * np.linspace(-30, 30, 61)]
        exact = 0.5 - 0.5 * np.tanh((x - place(t)) / (4 * e))
        worst = max(worst, np.abs(solution.at("u", x)[row] - exact).max())
    return worst


@pytest.fixture
def in_windows(monkeypatch):
    """Collect the runs in the windows of the last level."""
    runs, add = [], windows._Joined.add

    def noted(self, run, count):
        runs[:] = [*runs, run] if self.stats else [run]
        add(self, run, count)

    monkeypatch.setattr(levels, "has_spare_core", lambda: False)
    monkeypatch.setattr(windows._Joined, "add", noted)
    return runs


@pytest.mark.parametrize("geometry", ["slab", "cylinder", "sphere"])
def test_remapping_keeps_the_amount_and_is_of_high_order(geometry):
    errors, wave = [], Formula("cos(5*x) + where(x < 0.5, 1, x)")
    for cells in (40, 80):
        old = gg.Mesh.fitted(0, 1, cells, [0.5], geometry, ratio=3)
        new = gg.Mesh.fitted(0, 1, cells * 5 // 4, [0.5], geometry, ratio=0.5)
        carried = remapped(values := wave.averages(old), old, new)
        assert carried @ new.volumes == pytest.approx(values @ old.volumes, abs=1e-15)
        errors.append(np.abs(carried - wave.averages(new)).max())
    assert errors[1] < errors[0] / 2**5


@pytest.mark.parametrize("cells", [1, 2, 5])
def test_remapping_few_cells_is_exact_for_their_polynomials(cells):
    old, new = gg.Mesh.graded(0, 1, cells, 2), gg.Mesh.uniform(0, 1, 7)
    power = Formula(f"(x + 1)^{cells - 1} + 0*x")
    assert remapped(power.averages(old), old, new) == pytest.approx(power.averages(new))


def test_the_estimate_covers_all_saved_times_and_readings_keep_their_accuracy(in_windows):
    solution = gg.solve(burgers(3e-4), error=1e-4, t_eval=[0, 0.13, 0.5, 0.51, 1])
    assert len(in_windows) > 2
    assert error_of(solution, 3e-4) < solution.error < 1e-4
    assert solution.integral("u") == pytest.approx(0.25 + solution.t / 2, abs=1e-9)
    assert solution.flux("u")[1:] == pytest.approx(
        solution.at("u/2", solution.mesh.edges)[1:], abs=1e-4
    )
    assert solution.stats.steps == sum(run.stats.steps for run in in_windows)
    assert error_of(solution.resume(1.1, t_eval=[1.1]), 3e-4) < 2e-4


def test_a_front_a_third_as_wide_takes_work_in_proportion_on_as_many_cells(in_windows):
    work, cells = [], []
    for e in (3e-4, 1e-4):
        solution = gg.solve(burgers(e), error=0.01, t_eval=[1])
        assert error_of(solution, e) < 1e-3
        work.append(work_of(solution))
        cells.append(solution.mesh.cells + np.median([run.mesh.cells for run in in_windows]))
    assert work[1] < 1.5 * 3 * work[0]  # one mesh would take nine times
    assert cells[1] < 1.3 * cells[0]


@pytest.mark.parametrize("seed", [20004, 20014, 20018])
def test_fronts_that_collide_start_late_or_cross_layers(seed, in_windows):
    drawn = closed_forms.draw(seed)
    found = whole.request(drawn._replace(error=1e-3 * drawn.units[2]))
    assert found.is_reached
    assert found.of_estimate < 1
    assert len(in_windows) > 1
    assert len({run.mesh.pinned for run in in_windows}) == 1


@pytest.mark.parametrize("terms", [{"capacity": {"u": "1 + x^2"}}, {"storage": {"u": "u + u^3"}}])
def test_what_is_stored_passes_whole_from_window_to_window(terms, in_windows):
    gg.solve(burgers(1e-4, **terms), error=0.01, t_eval=[1])
    assert len(in_windows) > 2

    def amount(run, y):
        weights = Formula("1 + x^2").averages(run.mesh) if "capacity" in terms else 1
        return weights * gg.discretize(run.problem).stored(0, y) @ run.mesh.volumes

    for before, after in itertools.pairwise(in_windows):
        start = gg.discretize(after.problem).y0
        assert amount(after, start) == pytest.approx(amount(before, before.y[-1]), abs=1e-12)


def test_the_flux_into_a_boundary_layer_beside_a_front(in_windows):
    model = gg.Model({"c": "-c"}, {"u": 3e-4, "c": 1e-4}, {"e": 3e-4}, flux={"u": "u^2/2"})
    ends, start = ENDS | {"c": (None, gg.Dirichlet(1))}, {"u": FRONT, "c": "exp(100*(x - 1))"}
    problem = gg.Problem(model, gg.Domain((0, 1)), start, (0, 1), boundary=ends)
    solution = gg.solve(problem, error=1e-5, t_eval=[0.5, 1])
    assert len(in_windows) > 2
    assert solution.flux("c")[:, -1] == pytest.approx(-0.01, rel=1e-4)
    assert solution.at("right(flux(c))", 0) == pytest.approx(-0.01, rel=1e-4)
    assert (solution.flux("c")[:, 0] == 0).all()


def test_lumped_unknowns_jumps_and_switches_go_on_through_the_windows(in_windows):
    problem = burgers(3e-4, lumped={"z": "integral(u)*(t > 0.3)"})
    jumps = [gg.Jump({"z": "z + 1"}, at=np.linspace(0, 1, 33))]
    solution = gg.solve(problem.replace(jumps=jumps), error=1e-3, t_eval=[0.5, 1])
    assert len(in_windows) > 2
    gained = 0.25 * (solution.t - 0.3) + (solution.t**2 - 0.09) / 4
    assert solution["z"] == pytest.approx(gained + np.array([17, 33]), abs=1e-4)


def test_a_pulse_is_followed_round_a_ring_and_stays_positive(in_windows):
    model = gg.Model(diffusivity={"u": 1e-8}, velocity={"u": 1}, bounds={"u": (0, 1)})
    start = {"u": "exp(-(x - 0.9)^2/2e-6)"}
    problem = gg.Problem(model, gg.Domain((0, 1)), start, (0, 0.2), boundary="periodic")
    solution = gg.solve(problem, error=1e-3, t_eval=[0.2])
    x, variance = 0.1 + np.linspace(-5e-3, 5e-3, 41), 1e-6 + 2e-8 * 0.2
    exact = np.exp(-((x - 0.1) ** 2) / (2 * variance)) * 1e-3 / np.sqrt(variance)
    assert len(in_windows) > 1
    assert solution.at("u", x)[0] == pytest.approx(exact, abs=1e-3)
    assert solution.integral("u") == pytest.approx(1e-3 * np.sqrt(2 * np.pi), rel=1e-10)


def test_another_method_runs_through_the_windows(in_windows):
    solution = gg.solve(burgers(5e-4), "sdirk4", error=0.01, t_eval=[1])
    assert len(in_windows) > 1
    assert solution.method == "sdirk4"
    assert error_of(solution, 5e-4) < solution.error


def test_a_front_that_its_tail_pulls_keeps_one_mesh(in_windows):
    model = gg.Model({"u": "u*(1 - u)"}, {"u": 1})
    problem = gg.Problem(model, gg.Domain((0, 300)), {"u": "x < 5"}, (0, 120))
    solution = gg.solve(problem, error=0.02, t_eval=[60, 120])
    assert not in_windows
    plain = gg.solve(problem.replace(mesh=gg.Mesh.uniform(0, 300, 6000)), t_eval=solution.t)
    assert solution.integral("u") == pytest.approx(plain.integral("u"), abs=0.1)


def test_a_thin_layer_that_stays_put_has_no_windows(in_windows):
    model = gg.Model(diffusivity={"u": 1e-10})
    problem = gg.Problem(model, gg.Domain((0, 1)), {"u": 0}, (0, 1), boundary=ENDS)
    assert gg.solve(problem).at("u", 2e-5)[-1] == pytest.approx(erfc(1), abs=1e-4)
    assert not in_windows


def test_ctrl_c_in_a_later_window_keeps_the_earlier_ones():
    def progress(done):
        if done > 0.08:
            raise KeyboardInterrupt

    with pytest.raises(gg.Interrupted) as stopped:
        gg.solve(burgers(2e-4), error=0.01, t_eval=np.linspace(0, 1, 11), progress=progress)
    solution = stopped.value.solution
    assert solution.t[0] == 0
    assert 0.4 < solution.t[-1] < 1
    assert solution.integral("u") == pytest.approx(0.25 + solution.t / 2, abs=1e-5)


def test_events_and_conditions_are_met_in_the_windows(in_windows):
    problem = burgers(2e-4, lumped={"z": 0})
    problem = problem.replace(jumps=[gg.Jump({"z": "t"}, when="integral(u) > 0.4")])
    events = ["integral(u) - 0.35", "t > 2", gg.Event("integral(u) > 0.6", terminal=True)]
    solution = gg.solve(problem, error=1e-3, t_eval=[0.1, 0.5, 1], events=events)
    assert len(in_windows) > 2
    assert solution.status == "event"
    assert np.concatenate(solution.t_events) == pytest.approx([0.2, 0.7], abs=1e-7)
    assert solution.t == pytest.approx([0.1, 0.5, 0.7], abs=1e-7)
    assert solution["z"] == pytest.approx([0, 0.3, 0.3], abs=1e-7)
    assert error_of(solution, 2e-4) < solution.error
    exact = Formula("0.5 - 0.5*tanh((x - 0.35)/8e-4)").averages(solution.mesh)
    assert solution.y_events[0][0, :-1] == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
def test_pilots_do_not_crawl_after_a_melting_front(monkeypatch):
    class GivenUp(Exception):
        pass

    def counted(*given):
        pilots.append(given)
        assert len(pilots) < 40
        return pilot(*given)

    def one_mesh(self, earliest, most_cells):
        if most_cells is None:
            raise GivenUp
        return control_mesh(self, earliest, most_cells)

    pilots, pilot, control_mesh = [], following.Follower._pilot, in_space.Refinement.control_mesh
    monkeypatch.setattr(following.Follower, "_pilot", counted)
    monkeypatch.setattr(in_space.Refinement, "control_mesh", one_mesh)
    drawn = closed_forms.draw(10558)
    with pytest.raises(GivenUp):
        gg.solve(drawn.problem, error=drawn.error)
