"""What was released keeps working: names, arguments, flags and version-1 case files.

``data/interface-<commit>.json`` is what `interface` returned at that release. The other files that
are named for a commit come from `tests.released`. Those that are named for a format are opened by
the tests of storage and of sweeps.
"""

import hashlib
import inspect
import json
import shutil
from pathlib import Path

import pytest
import typer.main

import gg_mol as gg
from gg_mol import cli
from gg_mol.integration import contract
from gg_mol.sweeps.fingerprints import fingerprint
from tests import released
from tests.support import public_names

DATA = Path(__file__).parent / "data"


def arguments(thing):
    """Return [name, kind, default] for each argument, or None for what takes none."""
    if not (inspect.isroutine(thing) or inspect.isclass(thing)):
        return None
    try:
        found = inspect.signature(thing).parameters.values()
    except ValueError:  # built-in exceptions
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def interface():
    things = public_names()
    for name, thing in list(things.items()):
        if inspect.isclass(thing) and not issubclass(thing, BaseException):
            public = [member for member in dir(thing) if not member.startswith("_")]
            things |= {f"{name}.{member}": getattr(thing, member) for member in public}
    found = {name: arguments(thing) for name, thing in things.items()}
    found |= {f"method {name}": None for name in gg.methods()}
    found |= {f"case {name}": None for name in gg.case_names()}
    for name, command in typer.main.get_command(cli.app).commands.items():
        found |= {f"gg-mol {name} {flag}": None for p in command.params for flag in p.opts}
    return found


def breaks(before, current):
    """Name what a program written against the interface `before` could no longer do."""
    for name, old in before.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        new = current[name] or []
        for place, argument in enumerate(old or []):
            is_positional = argument[1] == "POSITIONAL_OR_KEYWORD"
            kept = new[place : place + 1] if is_positional else new
            if not any(a[:2] == argument[:2] and argument[2] in (None, a[2]) for a in kept):
                yield f"{name} changed its argument {argument[0]}"
        for argument, kind, default in new:
            is_new = old is not None and argument not in [a[0] for a in old]
            if is_new and default is None and not kind.startswith("VAR"):
                yield f"{name} needs the new argument {argument}"


@pytest.mark.parametrize("path", sorted(DATA.glob("interface-*.json")), ids=lambda p: p.stem)
def test_the_released_interface_is_kept(path):
    before = json.loads(path.read_text())
    before["Problem"][4][2] = "'integral'"  # the default mean, which the changelog tells of
    assert list(breaks(before, interface())) == []


def test_a_break_is_noticed():
    before = {"f": arguments(lambda a, b=1, *, c=2: 0)}
    assert not list(breaks(before, {"f": arguments(lambda a=0, b=1, d=3, *, c=2: 0)}))
    assert list(breaks(before, {}))
    for changed in (
        lambda a, d=3, b=1, *, c=2: 0,
        lambda a, b=5, *, c=2: 0,
        lambda a, b=1: 0,
        lambda a, b=1, *, c=2, d: 0,
    ):
        assert list(breaks(before, {"f": arguments(changed)}))


@pytest.mark.parametrize("method", ["rodas5p", "ark436", "paper-imex"])
def test_a_case_file_of_format_1_gives_the_released_numbers(method):
    expected = json.loads((DATA / "case-format-1.json").read_text())[method]
    solution = gg.solve(gg.load_case(DATA / "case-format-1.toml"), method, dt=0.01)
    assert solution.y[-1] == pytest.approx(expected, abs=1e-9)


def test_a_released_solution_opens_whole_and_is_what_this_version_computes():
    stored, fresh = gg.load(DATA / "solution-e342fec.nc"), released.solution()
    assert stored.y == pytest.approx(fresh.y, abs=1e-9)
    assert stored.y_events[0] == pytest.approx(fresh.y_events[0], abs=1e-9)
    assert len(stored.history) == len(fresh.history)
    assert stored.flux("n") == pytest.approx(fresh.flux("n"), abs=1e-8)
    assert stored.resume(2).y == pytest.approx(fresh.resume(2).y, abs=1e-8)


def test_a_released_sweep_store_resumes_without_a_run(tmp_path):
    runs = []
    store = shutil.copytree(DATA / "sweep-e342fec", tmp_path / "kept")
    resumed = released.sweep(store, progress=runs.append)
    assert not runs
    assert resumed.speed.values == pytest.approx(released.sweep(None).speed.values, rel=1e-9)


def test_a_store_still_recognises_each_of_our_objects():
    """This fails if one is renamed or gains a public attribute: see `sweeps.fingerprints`."""
    expected = json.loads((DATA / "fingerprints-e342fec.json").read_text())
    prints = {name: json.dumps(fingerprint((thing,))) for name, thing in released.things().items()}
    found = {name: hashlib.sha256(prints[name].encode()).hexdigest()[:12] for name in expected}
    assert found == expected


def test_a_users_stepper_on_the_contract():
    class Euler(contract.Stepper):
        def advance(self):
            self.before = self.t, self.y
            t_new = min(self.t + self.settings.dt, self.end)
            self.y = self.y + (t_new - self.t) * self.system.rhs(self.t, self.y)
            self.t, self.steps = t_new, self.steps + 1

        def interpolate(self, t):
            return self.before[1] + (t - self.before[0]) * self.system.rhs(*self.before)

    class Wrapped(gg.Integrator):
        def stepper(self, system, t_span, y, settings):
            return Euler(system, t_span, y, settings)

    problem = gg.Problem(gg.Model({"u": "-u"}), gg.Mesh([0, 1]), {"u": 1}, (0, 1))
    assert gg.solve(problem, Wrapped(), dt=0.25).y[-1] == pytest.approx(0.75**4)
