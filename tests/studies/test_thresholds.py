"""`threshold`, and what else a study needs to be shown as it is."""

import math

import numpy as np
import pytest

import gg_mol as gg
from tests.support import rod


def patch(start="1e-9*sin(pi*x)"):
    """Fisher's equation between absorbing walls a length L apart, mapped to [0, 1]."""
    terms = {"reaction": "u*(1 - u)", "diffusivity": "1/L^2", "parameters": {"L": 1}}
    return rod(start, 2, 20, gg.Dirichlet(0), **terms)


def growth(solution):
    return np.diff(solution.integral("u")[[0, -1]]).item()


@pytest.mark.parametrize(
    "measure",
    [growth, lambda s: growth(s) > 0, lambda s: min(growth(s), 0), lambda s: "ab"[growth(s) > 0]],
    ids=["sign", "verdict", "plateau", "word"],
)
def test_the_critical_length_is_pi(measure):
    found = gg.studies.threshold(patch(), "L", (2, 5), measure)
    assert abs(found.value - math.pi) < found.gci < 2e-4
    assert found.space.order == pytest.approx(2, abs=0.01)
    assert found.extrapolate == pytest.approx(math.pi, abs=1e-6)


def test_it_takes_steady_states_and_a_target():
    def persists(state):
        return state.y.max() > 1e-7

    found = gg.studies.threshold(patch(1), "L", (2, 5), persists, method="steady", target=2e-5)
    assert abs(found.value - math.pi) < found.gci < 2e-5
    assert found.findings[1] == "Below that, persists is False, and above it True."


def test_the_bar_covers_fixed_steps_in_si_units():
    decay = rod(1, 1e-3, 1, reaction="-k*u", parameters={"k": 1})
    options = {"method": "euler", "dt": 1e-5}
    found = gg.studies.threshold(decay, "k", (1, 1e4), lambda s: s.y[-1, 0] - 0.5, **options)
    assert found.gci / 5 < abs(found.value - 1e3 * math.log(2)) < found.gci


@pytest.mark.slow
def test_the_onset_of_the_gap():
    problem = gg.load_case("homogeneous")
    found = gg.studies.threshold(problem, "d", (1, 20), lambda s: gg.fronts.gap(s)[-1])
    fine = problem.replace(mesh=problem.mesh.resized(10_000))
    runs = (gg.solve(fine.replace(parameters={"d": d}), "cvode", rtol=1e-8) for d in found.interval)
    assert [gg.fronts.regime(run) for run in runs] == ["hybrid", "homogeneous"]
    assert found.gci < 0.01


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("L", (4, 5), growth), "growth is positive .* both at L = 4 and at L = 5 .* no change"),
        (("l", (2, 5), growth), "did you mean 'L'"),
        (("L", (5, 2), growth), "bracket"),
        (("L", (2, 5), lambda s: math.nan), "NaN at L = 2"),
        (("L", (2, 5), lambda s: s.y[-1]), "result of measure"),
    ],
)
def test_mistakes_are_named(arguments, said):
    with pytest.raises(gg.InputError, match=said):
        gg.studies.threshold(patch(), *arguments)


def test_a_crossing_that_leaves_the_bracket_has_no_bar():
    with pytest.warns(gg.AccuracyWarning, match="no error bar.*no change"):
        assert math.isnan(gg.studies.threshold(patch(), "L", (2, 3.141), growth).gci)


@pytest.mark.parametrize(("measure", "name"), [(growth, "growth"), ({"$x": growth}, "$x")])
def test_a_measure_is_shown_by_its_name(measure, name):
    estimate = gg.studies.error_estimate(patch(), measure)
    assert "value" not in str(estimate).lower()
    assert str(estimate).splitlines()[2].split()[-1] == name
    assert estimate.plot().axes[0].get_ylabel() == name.replace("$", r"\$")
    assert estimate.table.value.iloc[-1] == estimate.value


def test_a_study_shows_some_of_its_fields(tmp_path):
    problem = gg.load_case("single-jump-ramp")
    study = gg.studies.space_order(problem, [200, 400, 800])
    assert [axes.get_title() for axes in study.plot(fields=["w", "u"]).axes] == ["u", "w"]
    study.save(tmp_path, fields="w")
    text = (tmp_path / "space_order.tex").read_text()
    assert ("error w" in text, "error u" in text) == (True, False)
    with pytest.raises(gg.InputError, match="unknown field 'q'"):
        study.plot(fields="q")


def test_the_default_curves_of_cost_overlap_in_error():
    methods = ["paper-imex", "rodas5p", "radau"]
    study = gg.studies.work_precision(gg.load_case("single-jump-ramp"), methods, repeats=1)
    errors = study.runs.groupby("method").error
    assert 2 * errors.min().max() < errors.max().min()
    acid = study.table[study.table.field == "w"].error
    assert study.only("w").runs.error.tolist() == acid.tolist()


def test_given_settings_are_kept_and_a_lack_of_overlap_is_told():
    study = gg.studies.work_precision(patch(1), ["paper-imex", "rodas5p"], [0.1], [1e-8], repeats=1)
    assert len(study.runs) == 2
    assert any("paper-imex is never as accurate as rodas5p" in line for line in study.findings)
