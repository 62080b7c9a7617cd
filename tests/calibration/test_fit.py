"""Fits, against closed forms and against statistics that are worked out without gg_mol."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import gg_mol as gg
from gg_mol.errors import collected_warnings
from gg_mol.studies.calibration import experiments
from validation import fits as seeded

TIMES = np.linspace(0.1, 2, 20)
BOUNDS = {"k": (1e-3, 1e3), "A": (1e-3, 1e3)}
DECAY = gg.Problem(
    gg.Model({"c": "-k*a*c"}, {}, {"k": 0.2, "a": 1, "A": 20, "sd": 1, "twice": "2*c"}),
    gg.Mesh.uniform(0, 1, 1),
    {"c": "A"},
    (0, 2),
)


def decay(sd=0.02, seed=0):
    noise = np.random.default_rng(seed).normal(0, sd, len(TIMES))
    return pd.DataFrame({"t": TIMES, "x": 0.5, "c": 2 * np.exp(-1.5 * TIMES) + noise})


def warned(*arguments, **options):
    with collected_warnings() as warnings:
        fit = gg.studies.fit(*arguments, **options)
    assert set(warnings) <= set(fit.findings)
    return fit, " ".join(warnings)


def in_logs(t, k, A):
    return np.exp(A - np.exp(k) * t)


@pytest.mark.parametrize("has_deviations", [False, True])
def test_values_intervals_and_correlations_are_those_of_curve_fit(has_deviations):
    data, sd = decay(), 0.02 * (1 + TIMES / 4) if has_deviations else None
    fit = gg.studies.fit(DECAY, data.assign(c_sd=sd) if has_deviations else data, BOUNDS)
    logs, covariance = optimize.curve_fit(in_logs, TIMES, data.c, [0, 0], sd, has_deviations)
    errors = np.sqrt(np.diag(covariance))
    half = (stats.norm if has_deviations else stats.t(18)).ppf(0.975) * errors
    assert np.log([*fit.values.values()]) == pytest.approx(logs, abs=0.03 * errors.min())
    assert np.diff(np.log([*fit.intervals.values()])).ravel() / 2 == pytest.approx(half, rel=2e-3)
    assert fit.correlations.loc["k", "A"] == pytest.approx(covariance[0, 1] / errors.prod(), 1e-3)
    assert fit.residuals.residual.values == pytest.approx(data.c - in_logs(TIMES, *logs), abs=1e-3)
    assert fit.converged and fit.problem.model.parameters["k"] == fit.values["k"]


@pytest.mark.parametrize("seed", range(len(seeded.KINDS)))
@pytest.mark.slow
def test_exact_data_give_the_true_values_in_any_units(seed):
    problem, data, names = seeded.KINDS[seed](1e-5, 1e4, 1e-9)
    true = {name: problem.model.parameters[name] for name in names}
    start = problem.replace(parameters={name: value / 10 for name, value in true.items()})
    bounds = {name: (0, 11 * value) for name, value in true.items()}
    fit = gg.studies.fit(start, data, bounds)
    assert fit.values == pytest.approx(true, rel=2e-5, abs=0)


def test_a_domain_does_not_bias_precise_data_and_a_coarse_mesh_says_how_much_it_does():
    problem, data, _ = seeded.two_modes(1.0, 1.0, 1.0)
    data["c"] += np.random.default_rng(1).normal(0, 1e-5, len(data))
    fit = gg.studies.fit(problem.replace(parameters={"D": 0.1}), data, {"D": (0, 10)})
    low, high = fit.intervals["D"]
    assert low < 0.05 < high < low + 1e-5

    data["c"] += np.random.default_rng(2).normal(0, 3e-4, len(data))
    coarse, said = warned(problem.replace(mesh=gg.Mesh.uniform(0, 1, 20)), data, {"D": (0, 10)})
    finer, _ = warned(problem.replace(mesh=gg.Mesh.uniform(0, 1, 40)), data, {"D": (0, 10)})
    move = float(said.split("D by ")[1].split(". ")[0])
    assert "the mesh biases" in said
    assert move == pytest.approx(finer.values["D"] - coarse.values["D"], rel=0.05)


def test_a_face_follows_a_fitted_thickness():
    problem, data, _ = seeded.layers(1.0, 1.0, 1.0)
    start = problem.replace(mesh=gg.Mesh.uniform(0, 1, 30), parameters={"L": 0.61})
    fit = gg.studies.fit(start, data, {"L": (0.01, 0.99)})
    assert fit.values["L"] == pytest.approx(0.09, rel=1e-5)
    assert fit.problem.mesh.pinned == pytest.approx([fit.values["L"]])
    assert np.ptp(fit.problem.mesh.widths) < 0.01


def test_experiments_replicates_holes_and_the_order_of_rows():
    rows = pd.concat([decay(0).assign(A=2.0), decay(0).assign(A=6.0, c=lambda d: 3 * d.c)] * 2)
    rows["twice"] = (2 * rows.c).where(rows.t > 1)
    rows["c"] = rows.c.where(rows.t < 1.5)
    fit = gg.studies.fit(DECAY, rows.sample(frac=1, random_state=0), {"k": (0, 10)})
    assert fit.values["k"] == pytest.approx(1.5, rel=1e-5)
    assert len(fit.residuals) == rows.c.count() + rows.twice.count()
    figure = pickle.loads(pickle.dumps(fit)).plot()
    assert [text.get_text() for text in figure.legends[0].texts] == ["A = 2", "A = 6"]
    t, c = figure.axes[0].lines[3].get_data()
    assert len(t) > 100 and c == pytest.approx(6 * np.exp(-1.5 * t), rel=1e-4)


@pytest.mark.parametrize("start", [1e-9, 1e6])
def test_a_start_at_which_the_curve_does_not_respond(start):
    problem = DECAY.replace(parameters={"k": start, "A": 2})
    assert gg.studies.fit(problem, decay(0), {"k": (0, 1e6)}).values["k"] == pytest.approx(
        1.5, 1e-5
    )


def test_a_range_with_negative_values_is_searched_linearly():
    data = decay().assign(c=lambda d: -d.c)
    assert gg.studies.fit(DECAY, data, BOUNDS | {"A": (-50, 50)}).values["A"] == pytest.approx(
        -gg.studies.fit(DECAY, decay(), BOUNDS).values["A"], rel=1e-3
    )


def test_a_product_is_reported_and_spoils_no_other_interval():
    fit, said = warned(DECAY, decay(), BOUNDS | {"a": (0.01, 100)})
    plain = gg.studies.fit(DECAY, decay(), BOUNDS)
    assert "cannot tell k and a apart: they fix only k*a." in said and fit.converged
    assert fit.intervals["a"] == (0.01, 100)
    assert fit.values["k"] * fit.values["a"] == pytest.approx(plain.values["k"], rel=1e-3)
    assert fit.intervals["A"] == pytest.approx(plain.intervals["A"], rel=1e-3)


@pytest.mark.parametrize(
    ("heading", "words"), [("c/sd", "they fix only A/sd."), ("c*sd^2", "they fix only A*sd^2.")]
)
def test_other_combinations_are_named(heading, words):
    data, bounds = decay().rename(columns={"c": heading}), BOUNDS | {"sd": (0, 100)}
    assert words in warned(DECAY, data, bounds)[1]


@pytest.mark.parametrize(
    ("data", "bounds", "options", "words"),
    [
        (decay(), {"k": (0.1, 1.4)}, {}, "k sits on a bound"),
        (decay(), {"sd": (0.1, 10)}, {}, "do not determine sd"),
        (decay(), {}, {"max_iterations": 2}, "has not converged"),
        (decay().assign(c_sd=0.004), {}, {}, "times the given standard deviations"),
        (decay().assign(c=lambda d: d.c + np.sin(4 * d.t) / 4), {}, {}, "follow a pattern"),
    ],
)
def test_doubts_are_put_in_words(data, bounds, options, words):
    fit, said = warned(DECAY, data, BOUNDS | bounds, **options)
    assert words in said and fit.converged == ("converged" not in words)


def test_a_failed_solve_does_not_end_the_search():
    model = gg.Model({"c": "k*c^2"}, {}, {"k": 0.2})  # which blows up before t = 2 if k > 0.5
    data = pd.DataFrame({"t": TIMES, "integral(c)": 1 / (1 - 0.48 * TIMES)})
    problem = gg.Problem(model, DECAY.mesh, {"c": 1}, (0, 2))
    fit = gg.studies.fit(problem, data, {"k": (0, 10)})
    assert fit.values["k"] == pytest.approx(0.48, rel=1e-5)
    assert "failed solves" in fit.findings[-1]


@pytest.fixture
def interrupted(monkeypatch):
    """Press Ctrl-C in the twelfth solve."""
    solved, left = experiments.solved, iter(range(11))

    def counted(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return solved(*arguments)

    monkeypatch.setattr(experiments, "solved", counted)


def test_ctrl_c_keeps_the_best_so_far(interrupted):
    with pytest.raises(gg.Interrupted) as stop:
        gg.studies.fit(DECAY, decay(), BOUNDS)
    fit = stop.value.result
    expected = fit.values["A"] * np.exp(-fit.values["k"] * TIMES)
    assert fit.residuals.fitted.values == pytest.approx(expected, rel=1e-5)
    assert fit.residuals.residual.abs().max() < 2 and not fit.converged
    assert "cut short" in repr(fit) and "interval" not in repr(fit)


@pytest.mark.parametrize(
    ("data", "bounds", "words"),
    [
        (decay().drop(columns="x"), {}, "'c' depends on x"),
        (decay().drop(columns="t"), {}, "'c' depends on t"),
        (decay().rename(columns={"c": "C"}), {}, "the heading 'C'"),
        (decay().assign(t=TIMES * 2), {}, "the column t has the time 4"),
        (decay().assign(x=2), {}, "x = 2 is outside"),
        (decay().assign(t=np.where(TIMES > 1.95, np.nan, TIMES)), {}, "row 19 .* t is nan"),
        (decay().assign(c_sd=0), {}, "c_sd is 0"),
        (decay().assign(c="high"), {}, "the column 'c' must hold numbers"),
        (decay().assign(k=1), {}, "k is to be fitted"),
        (decay().assign(sd=1), {}, "such as c or c_sd"),
        (decay()[:2], {}, "more measured values than parameters"),
        (decay(), {"k": (1, 2)}, "k = 0.2, which is outside"),
        (decay(), {"k": (2, 1)}, "the bounds of k"),
        (decay(), {"twice": (1, 2)}, "not a plain number"),
        (decay(), {"K": (1, 2)}, "did you mean 'k'"),
    ],
)
def test_bad_input_is_named(data, bounds, words):
    with pytest.raises(gg.InputError, match=words):
        gg.studies.fit(DECAY, data, BOUNDS | bounds)


TEXT = "t,x,c,twice\n0.5,0.5,,1.9\n1.0,0.5,0.45,NA\n1.5,0.5,0.21,0.42\n2.0,0.5,0.1,0.2\n"


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        "Run 7\n\n" + TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace("t,x,c,twice", "t (s),x,c,twice\ns,m,(mM),(mM)"),
        TEXT.replace("t,x,c", "# t [s],x,c (mM)"),
        "".join(f"{k - 1 if k else ''},{line}\n" for k, line in enumerate(TEXT.splitlines())),
        None,
    ],
)
def test_a_file_gives_the_same_measurements_however_it_is_saved(text, tmp_path):
    (path := tmp_path / "data").write_text(text or TEXT)
    if text is None:
        pd.read_csv(path).to_excel(path := tmp_path / "data.xlsx", index=False)
    found = gg.studies.fit(DECAY, path, BOUNDS).residuals
    assert found.t.tolist() == [1, 1.5, 2, 0.5, 1.5, 2]
    assert found.measured.tolist() == [0.45, 0.21, 0.1, 1.9, 0.42, 0.2]


@pytest.mark.slow
def test_a_fit_in_the_plane():
    model, square = gg.Model({}, {"c": "D"}, {"D": 1}), gg.Domain((0, 1), (0, 1))
    problem = gg.Problem(model, square, {"c": "cos(pi*x)*cos(pi*y)"}, (0, 1))
    data = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=[*"txy"])
    data["c"] = np.cos(np.pi * data.x) * np.cos(np.pi * data.y) * np.exp(-0.2 * np.pi**2 * data.t)
    fit = gg.studies.fit(problem, data.assign(c_sd=1e-3), {"D": (0, 10)})
    assert abs(fit.values["D"] - 0.1) < np.ptp(fit.intervals["D"]) / 40
    assert fit.plot().axes[0].get_xlabel() == "fitted"


CASE = """
t_span = [0, 2]
model = { reaction = { c = "-k*c" } }
parameters = { k = 0.2, A = 20 }
mesh = { start = 0, stop = 1, cells = 1 }
initial = { c = "A" }
"""
LINE = "fit case.toml data.csv --vary k=1e-3:1e3 --vary A=0:100"


@pytest.fixture
def files(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    decay().to_csv(tmp_path / "data.csv", index=False)


@pytest.mark.slow
def test_the_command_ends_in_a_report(command, files, tmp_path):
    status, output, message = command(LINE)
    assert (status, message) == (0, "")
    fit = gg.studies.fit(DECAY, decay(), BOUNDS)
    assert pd.read_csv("out/fit.csv").value.values == pytest.approx(fit.table.value.values, 1e-3)
    assert len(pd.read_csv("out/fit.residuals.csv")) == len(TIMES)
    assert "with a 95% interval" in (tmp_path / "out/report.html").read_text("utf-8")
    assert "95\\% from" in (tmp_path / "out/fit.tex").read_text("utf-8") and "95% from" in output
    with collected_warnings():
        assert command(f"{LINE} --max-iterations 2")[0] == 1


def test_the_command_keeps_the_best_values_at_ctrl_c(command, files, interrupted):
    status, _, message = command(LINE)
    assert status == 130 and "fit-partial.csv" in message
    assert pd.read_csv("out/fit-partial.csv").value[1] < 20


@pytest.mark.parametrize("reading", [0, 1])
def test_a_value_where_the_start_meets_the_boundary_is_left_out(reading):
    t, x = (one.ravel() for one in np.meshgrid([0, 2, 5, 10], [0, 0.05, 0.1, 0.2]))
    c = special.erfc(x / np.sqrt(4e-3 * t + 1e-300)) + np.random.default_rng(0).normal(0, 3e-3, 16)
    c[0] = reading
    model, ends = gg.Model({}, {"c": "D"}, {"D": 0.01, "s": 2}), {"c": (gg.Dirichlet("s"), None)}
    problem = gg.Problem(model, gg.Domain((0, 1)), {"c": 0}, (0, 10), boundary=ends)
    data = pd.DataFrame({"t": t, "x": x, "c": c})
    fit = gg.studies.fit(problem, data, {"D": (1e-5, 1), "s": (0.1, 10)})
    assert fit.values == pytest.approx({"D": 1e-3, "s": 1}, rel=0.02)
    assert len(fit.residuals) == 15 and "left out" in " ".join(fit.findings)


def test_another_field_keeps_its_values_at_that_place():
    model = gg.Model({"b": "-k*b"}, {"c": 1}, {"k": 1, "A": 1})
    ends, mesh = {"c": gg.Dirichlet(0)}, gg.Mesh.uniform(0, 1, 4)
    problem = gg.Problem(model, mesh, {"b": "A", "c": 0}, (0, 1), boundary=ends)
    data = pd.DataFrame({"t": [0, 0, 1, 1], "x": 0, "b": [2.01, 1.99, 0.99, 1.01]})
    assert gg.studies.fit(problem, data, BOUNDS).values == pytest.approx(
        {"k": np.log(2), "A": 2}, 1e-3
    )


def test_a_prediction_that_is_not_finite_is_named():
    data = decay().rename(columns={"c": "log(t - 0.1)"})
    with pytest.raises(gg.IntegrationError, match=r"log\(t - 0.1\) is not finite at t = 0.1"):
        gg.studies.fit(DECAY, data, BOUNDS)
