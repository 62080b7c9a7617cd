import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text
from PIL import Image

import gg_mol as gg
from tests.support import pellet

pytestmark = pytest.mark.coarse  # the figures are what counts here
SMALL = gg.load_case("periodic").replace(mesh=gg.Mesh.uniform(0, 1, 20), t_span=(0, 1))
STEPS = [0.004, 0.002, 0.001]


def chain(fields, cells):
    """Fields that feed each other, each a thirtieth as large as the one before."""
    reactions = {f"c{k}": f"c{k - 1}/30 - c{k}" if k else "-c0" for k in range(fields)}
    model = gg.Model(reactions, dict.fromkeys(reactions, 0.01))
    start = dict.fromkeys(reactions, 0) | {"c0": "2 + cos(pi*x)"}
    return gg.Problem(model, gg.Mesh.uniform(0, 1, cells), start, (0, 5))


@functools.cache
def drawings():
    solution, studies = gg.solve(SMALL, history=True), gg.studies
    several = ["paper-imex", "ars222", "rodas4p", "bdf"]
    return {
        "profiles": solution.plot,
        "times": functools.partial(solution.plot, [0, 0.5, 1]),
        "all times": functools.partial(solution.plot, solution.t),
        "ten fields": gg.solve(chain(10, 10)).plot,
        "one cell": gg.solve(chain(2, 1)).plot,
        "SI units": gg.solve(pellet()).plot,
        "system": gg.solve(gg.System(lambda t, y: -y, [1, 2], (0, 1))).plot,
        "speed": functools.partial(gg.plots.speed, solution),
        "history": functools.partial(gg.plots.history, solution),
        "space and time": functools.partial(gg.plots.space_time, solution),
        "time": studies.time_order(SMALL, several, STEPS, [1e-4, 1e-5, 1e-6]).plot,
        "space": studies.space_order(chain(10, 10), [10, 20, 100, 110, 120, 160]).plot,
        "work": studies.work_precision(SMALL, several, repeats=1).plot,
        "bars": studies.error_estimate(pellet(), lambda s: s.integral("c")[-1]).plot,
        "stability": studies.stability(SMALL, ["ars222", "rk4"]).plot,
        "medium": studies.homogenisation(SMALL).plot,
        "profile": studies.performance_profile([SMALL], ["rkc", "rk4"], [1e-3], repeats=1).plot,
    }


def labels_of(figure):
    """Return each text that is drawn, with its box."""
    seen = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", lambda text, renderer: seen.setdefault(text))
        figure.draw_without_rendering()
    texts = [text for text in seen if text.get_visible() and text.get_text()]
    return [(text.get_text(), text.get_window_extent().padded(-0.5)) for text in texts]


@pytest.mark.parametrize("style", ["screen", "print", "wide"])
@pytest.mark.slow
def test_no_labels_collide_or_leave_the_page(style):
    for name, draw in drawings().items():
        labels = labels_of(figure := draw(style=style))
        assert len(labels) > 5
        pairs = itertools.combinations(labels, 2)
        assert [(a, b) for (a, one), (b, other) in pairs if one.overlaps(other)] == [], name
        inside = figure.bbox.padded(1).contains
        assert [text for text, box in labels if not (inside(*box.p0) and inside(*box.p1))] == []
        if style != "screen":
            assert figure.get_figwidth() == {"print": 3.4, "wide": 7}[style]
            assert figure.get_figheight() < 9
        plt.close(figure)


@pytest.mark.slow
def test_every_plot_draws_on_the_axes_that_it_is_given():
    plots, settings = drawings(), dict(plt.rcParams)
    for name, draw in plots.items():
        figure, (ours, other) = plt.subplots(1, 2)
        assert draw(ax=ours, style="print") is figure, name
        assert (ours.has_data(), other.has_data()) == (True, False)
        assert plt.get_fignums() == [figure.number]
        plt.close(figure)
    assert dict(plt.rcParams) | {"backend": ""} == settings | {"backend": ""}


@pytest.mark.parametrize("name", ["time", "work", "times"])
def test_a_legend_on_given_axes_covers_no_line(name):
    figure, axes = plt.subplots(figsize=(3.4, 2.8))
    drawings()[name](ax=axes, style="print")
    figure.draw_without_rendering()
    box = axes.get_legend().get_window_extent()
    assert not any(box.count_contains(axes.transData.transform(n.get_xydata())) for n in axes.lines)


def test_a_list_of_axes_takes_a_panel_each():
    _, axes = plt.subplots(3)
    drawings()["time"](ax=axes)
    assert [one.get_title() for one in axes] == ["u", "v", "w"]
    with pytest.raises(gg.InputError, match="has 2 axes, but this plot needs 3"):
        drawings()["time"](ax=axes[:2])


def test_a_method_looks_the_same_everywhere_and_unlike_others_in_grey():
    def looks(methods, study):
        legend = study(SMALL, methods, STEPS).plot().legends[0]
        lines = zip(legend.get_texts(), legend.legend_handles, strict=True)
        return {text.get_text(): line for text, line in lines if text.get_text() in methods}

    few = looks(["sbdf3", "ars222"], functools.partial(gg.studies.work_precision, repeats=1))
    many = looks(["paper-imex", "ars222", "strang", "cnab2", "sbdf3"], gg.studies.time_order)
    for name in ("sbdf3", "ars222"):
        assert to_hex(few[name].get_color()) == to_hex(many[name].get_color())
        assert few[name].get_marker() == many[name].get_marker()
    assert len({(line.get_marker(), line.get_linestyle()) for line in many.values()}) == 5


def test_fields_of_different_sizes_get_their_own_axes():
    assert [axes.get_ylabel() for axes in drawings()["SI units"]().axes] == ["θ", "c"]
    assert drawings()["profiles"]().axes[0].get_ylabel() == "u, v, w"


def test_times_are_overlaid():
    solution = gg.solve(pellet(), t_eval=[0, 5, 10, 20])
    figure = solution.plot([0, 9, 20], fields="c")
    assert np.array_equal(
        [line.get_ydata() for line in figure.axes[0].lines], solution["c"][[0, 2, 3]]
    )
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "t = 0",
        "t = 10",
        "t = 20",
    ]
    with pytest.raises(gg.InputError, match="t = 99 is outside the solution, from 0 to 20"):
        solution.plot(99)


def test_solution_plots(tmp_path):
    solution = gg.solve(gg.load_case("periodic"), t_eval=[0, 10, 20])
    figure = solution.plot()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "u",
        "v",
        "w",
        "A(x)",
        "gap",
    ]
    assert figure.axes[0].patches[0].get_width() == pytest.approx(gg.fronts.gap(solution)[-1])
    assert (solution.plot(9).axes[0].lines[1].get_ydata() == solution["v"][1]).all()
    assert (
        gg.plots.speed(solution).axes[0].lines[0].get_ydata() == gg.fronts.speed(solution)
    ).all()
    assert (gg.plots.space_time(solution).axes[2].images[0].get_array() == solution["w"]).all()
    gg.plots.animation(solution).save(tmp_path / "run.gif", writer="pillow")
    with Image.open(tmp_path / "run.gif") as film:
        assert film.n_frames == 3
    assert len(gg.solve(gg.System(lambda t, y: -y, [1, 2], (0, 1))).plot().axes[0].lines) == 2


def test_the_plot_of_a_history():
    solution = gg.solve(SMALL, "dopri5", history=True)
    accepted, rejected = gg.plots.history(solution).axes[0].lines
    assert accepted.get_ydata().sum() == pytest.approx(1)
    assert len(rejected.get_ydata()) == solution.stats.rejected > 0
    with pytest.raises(gg.InputError, match="history=True"):
        gg.plots.history(gg.solve(SMALL))
