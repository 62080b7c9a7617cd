"""A store and the Python code that filled it."""

import collections
import datetime
import functools
import inspect
import json
import operator
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gg_mol as gg
from gg_mol.sweeps.fingerprints import digest, fingerprint
from tests.support import public_names, run_python

DECAY = gg.Problem(gg.Model({"u": "-k*u"}, None, {"k": 1}), gg.Mesh([0, 1]), {"u": 1}, (0, 1))
VARY, END = {"k": [1, 2]}, np.exp([-1, -2])


def last(solution):
    return solution.y[-1, 0]


def swept(store, measure, **options):
    """Return the result, and how many members were solved."""
    runs = []
    return gg.sweep(DECAY, VARY, measure, store=store, progress=runs.append, **options), len(runs)


def scaled(factor):
    return lambda solution: factor[0] * last(solution)


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, solution):
        return self.factor * last(solution)


def through_a_global(factor):
    scope = {"last": last, "factor": factor}
    exec("def helper(s): return [factor * last(s) for _ in 'a'][0]", scope)
    return eval("lambda s: helper(s)", scope)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: eval(f"lambda s: {n} * s.y[-1, 0]"),
        lambda n: scaled([n]),
        lambda n: scaled(np.full(5000, n)),
        lambda n: lambda s, factor=n: factor * last(s),
        lambda n: functools.partial(lambda factor, s: factor * last(s), n),
        lambda n: Scaled(n).__call__,
        Scaled,
        through_a_global,
    ],
)
def test_another_body_under_the_same_name_is_measured_again(make, tmp_path):
    for factor, runs in ((1, 2), (1, 0), (3, 2), (3, 0)):
        result, solved = swept(tmp_path, {"m": make(factor)})
        assert (result.m.values, solved) == (pytest.approx(factor * END, rel=1e-5), runs)


def test_objects_of_libraries_are_told_apart():
    things = [operator.attrgetter("t"), operator.attrgetter("y"), np.max, np.min, np.sin, np.cos]
    things += [gg.fronts.gap, gg.fronts.speed, gg.profiles.Step(0, 1, 2), gg.profiles.Step(0, 1, 3)]
    things += [DECAY, DECAY.replace(parameters={"k": 2}), Path("a"), Path("b")]
    assert len({json.dumps(fingerprint(thing)) for thing in things}) == len(things)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: pd.DataFrame([[1, 2]], columns=[n, 3 - n]),
        lambda n: pd.Series([1, 2], index=[n, 3 - n]),
        lambda n: xr.DataArray([1, 2], {"x": [n, 3 - n]}),
        lambda n: np.ma.array([1, 2], mask=[n == 1, n == 2]),
        lambda n: collections.deque([n]),
        lambda n: {"key": n}.get,
        lambda n: datetime.timedelta(n),
        lambda n: re.compile("a" * n),
        np.random.default_rng,
    ],
)
def test_labels_and_what_objects_in_c_hold_count_too(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


@pytest.mark.slow
def test_the_same_script_resumes_in_a_new_process_after_moving_down(tmp_path):
    script = (
        "import gg_mol as gg\n"
        "p, names, runs = gg.load_case('periodic'), {'u', 'v', 'w'}, []\n"
        "m = {'m': lambda s: sum(s[f][-1] @ p.mesh.volumes for f in names if f in {'u', 'v'})}\n"
        "stop = gg.Event(lambda t, y: t - 1, terminal=True)\n"
        "gg.sweep(p, {'d': [1, 2]}, m, store='kept', progress=runs.append, events=stop)\n"
        "print(len(runs))"
    )
    printed = [run_python("\n" * k + script, cwd=tmp_path).stdout for k in range(3)]
    assert printed == ["2\n", "0\n", "0\n"]


def test_another_event_or_method_is_solved_again(tmp_path):
    for level in (0.5, 0.7):
        event = gg.Event(lambda t, y, level=level: y[0] - level, terminal=True)
        result, _ = swept(tmp_path / "events", {"m": last}, events=event)
        assert result.m.values == pytest.approx(level)
    for share in (0.5, 0.25):

        class Mine(gg.Integrator):
            def step(self, system, t, y, dt, share=share):
                return share * y

        result, _ = swept(tmp_path / "methods", {"m": last}, method=Mine(), dt=1)
        assert result.m.values == pytest.approx(share)


def test_a_new_measure_alone_is_computed_and_a_dropped_one_is_kept(tmp_path):
    calls = []

    def counted(solution):
        calls.append(1)
        return last(solution)

    swept(tmp_path, {"a": counted})
    both, solved = swept(tmp_path, {"a": counted, "b": Scaled(2)})
    assert (len(calls), solved) == (2, 2)
    assert both.b.values == pytest.approx(2 * both.a.values)
    assert swept(tmp_path, {"b": Scaled(2)})[1] == 0
    assert swept(tmp_path, None)[0].u.values[:, 0] == pytest.approx(END, rel=1e-5)
    assert swept(tmp_path, {"a": counted, "b": Scaled(2)})[0].identical(both)
    assert len(calls) == 2


def test_a_measure_that_raised_runs_again_and_costs_the_others_nothing(tmp_path):
    def picky(solution):
        return solution[(tmp_path / "field").read_text()][-1, 0]

    (tmp_path / "field").write_text("w")
    with pytest.warns(gg.AccuracyWarning, match="no member"):
        first, _ = swept(tmp_path / "kept", {"picky": picky, "sound": last})
    assert first.sound.values == pytest.approx(END, rel=1e-5)
    (tmp_path / "field").write_text("u")
    mended, _ = swept(tmp_path / "kept", {"picky": picky, "sound": last})
    assert (mended.status == "ok").all()
    assert (mended.picky == first.sound).all()


def test_a_failed_integration_is_not_repeated(tmp_path):
    for runs in (2, 0):
        with pytest.warns(gg.AccuracyWarning, match="max_steps"):
            assert swept(tmp_path, {"m": last}, max_steps=1)[1] == runs


def test_a_counter_in_a_method_hides_no_other_change(tmp_path):
    for share in (0.5, 0.25):

        class Counting(gg.Integrator):
            def step(self, system, t, y, dt, share=share):
                self.calls = getattr(self, "calls", 0) + 1
                return share * y

        result, _ = swept(tmp_path, {"m": last}, method=Counting(), dt=1)
        assert result.m.values == pytest.approx(share)


def test_our_functions_go_by_their_public_names():
    for name, thing in public_names().items():
        if inspect.isfunction(thing):
            assert fingerprint(thing) == {"": digest(f"gg_mol {name.removeprefix('plots.')}")}


@pytest.mark.parametrize(
    "make",
    [
        lambda n: gg.Splitting("euler", "backward-euler", n, "mine"),
        lambda n: gg.Splitting(["euler", "rk4"][n - 1], "backward-euler", 1, "mine"),
        lambda n: gg.ButcherTableau([[], [1 / n]], [1 - n / 2, n / 2], 2),
        lambda n: gg.Multistep([1, -1], [1 / n, 1 - 1 / n], n),
        lambda n: gg.RosenbrockTableau([[0]], [[1 / n]], [1], n),
        lambda n: gg.Event(min, terminal=n == 1),
        lambda n: gg.Mesh([0, 1, 2], pinned=[1] * (n - 1)),
        lambda n: gg.Model({"u": "-u"}, capacity={"u": 2} if n == 1 else None),
        lambda n: gg.Dirichlet(n),
        lambda n: gg.Series([0, 1], [1, 2], steps=n == 1),
        lambda n: DECAY.replace(initial={"u": lambda x: n * x}),
        lambda n: gg.discretize(DECAY.replace(parameters={"k": n})),
        lambda n: gg.System(lambda t, y: n * y, [1], (0, 1)),
        lambda n: gg.System(lambda t, y: y, [1], (0, 1), mass=[n + 1]),
    ],
)
def test_our_objects_go_by_what_they_were_made_from(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


def test_an_attribute_that_an_upgrade_adds_changes_no_fingerprint():
    for thing in (gg.ButcherTableau([[]], [1], 1), gg.Mesh([0, 1]), gg.profiles.Step(0, 1, 2)):
        before = fingerprint(thing)
        vars(thing)["derived"] = 1
        assert fingerprint(thing) == before


def test_two_methods_of_one_name_keep_their_own_members(tmp_path):
    problem = DECAY.replace(model=gg.Model({"u": "-u^2"}))
    heun = gg.ButcherTableau([[], [1]], [0.5, 0.5], 2)
    midpoint = gg.ButcherTableau([[], [0.5]], [0, 1], 2)
    step = {heun: 1 - (1 + 0**2) / 2, midpoint: 1 - 0.5**2}
    for methods, new in (([heun, midpoint], 2), ([heun, midpoint], 0), ([midpoint, heun], 2)):
        runs = []
        result = gg.sweep(problem, {"method": methods}, dt=1, store=tmp_path, progress=runs.append)
        assert (result.u.values[:, 0].tolist(), len(runs)) == ([step[m] for m in methods], new)


def test_a_system_is_the_same_code_after_it_has_been_solved():
    system = gg.System(lambda t, y: -y, [1, 2], (0, 1), sparsity=[[1, 0], [0, 1]])
    before = fingerprint(system)
    gg.solve(system)
    assert fingerprint(system) == before
