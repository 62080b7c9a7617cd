"""The code grows in proportion to the terms, is right however long, and Ctrl-C does not wait."""

import signal
import threading

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.compiler import machine, values
from gg_mol.compiler.kernels import Kernel
from gg_mol.discretization import switch_search
from validation.bench.strains import MANY, rod

pytestmark = pytest.mark.coarse


@pytest.fixture
def operations(monkeypatch):
    """An item for each instruction that is traced, or that is found to be there already."""
    seen, once = [], values.Trace.once
    monkeypatch.setattr(values.Trace, "once", lambda *given: seen.append(1) or once(*given))
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("kind", MANY)
def test_each_further_term_takes_as_much_code(kind, operations):
    make, counts = MANY[kind][0], []
    for terms in (3, 5, 11, 17):  # the first also compiles what they share
        operations.clear()
        gg.solve(make(terms), "etdrk4" if kind == "lumped unknowns" else None, dt=1)
        counts.append(len(operations))
    _, few, more, most = counts
    assert most - more <= 1.03 * (more - few)


def test_many_integrals_and_lumped_unknowns_are_solved_rightly():
    """Each cosine is a mode, which its own integral and its own lumped unknown act on."""
    from scipy.linalg import expm

    modes, mesh = range(1, 5), gg.Mesh.uniform(0, 1, 400)
    waves = {k: f"cos({k}*pi*x)" for k in modes}
    reaction = "+".join(f"({k}*integral(u*{w}) - z{k})*{w}" for k, w in waves.items())
    lumped = {f"z{k}": f"2*integral(u*{w}) - {k}*z{k}" for k, w in waves.items()}
    start = {"u": "+".join(waves.values())} | dict.fromkeys(lumped, 0.5)
    solution = gg.solve(gg.Problem(gg.Model({"u": reaction}, lumped=lumped), mesh, start, (0, 1)))
    exact = [(expm([[k / 2, -1], [1, -k]]) @ [1, 0.5])[1] for k in modes]
    assert [solution[name][-1] for name in lumped] == pytest.approx(exact, rel=3e-4)
    assert solution.stats.steps < 15  # a wrong Jacobian lowers the order


def test_a_long_search_is_not_optimized_and_still_finds_a_narrow_range(monkeypatch):
    efforts, optimized = [], machine.optimized
    monkeypatch.setattr(machine, "optimized", lambda *a: efforts.append(a[-1]) or optimized(*a))
    monkeypatch.setattr(switch_search, "_LONGEST_BLOCK", 100)
    model = gg.Model({"u": "1/(1 + 99*(u > 0.5)*(u < 0.51)*(u < 7))"})
    solution = gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 8), {"u": 0}, (0, 2)))
    assert solution["u"][-1] == pytest.approx(1.01, rel=1e-3)
    assert efforts.count(0) == 1


def test_ctrl_c_stops_a_trace_at_once():
    reached = []

    @Kernel
    def pressed(x):
        signal.raise_signal(signal.SIGINT)
        reached.append(x)

    with pytest.raises(KeyboardInterrupt):
        pressed.bound()(1.0)
    assert not reached and values.active.get() is None


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="sends a signal to a thread")
def test_ctrl_c_does_not_wait_for_llvm(monkeypatch):
    optimized, is_caught, waited, later = machine.optimized, threading.Event(), [], []

    def stalling(source, *target):
        if waited:
            later.append(source)  # this would wait for LLVM's lock
        elif '@"along"' in source:
            waited.append(threading.current_thread())
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            waited.append(is_caught.wait(20))
        return optimized(source, *target)

    monkeypatch.setattr(machine, "optimized", stalling)
    monkeypatch.setattr(machine, "_QUICK", 1000)
    problem = rod("-u/(3 + u^6) + sin(u)")
    with pytest.raises(gg.Interrupted) as caught:
        gg.solve(problem)
    is_caught.set()
    waited[0].join(20)
    assert waited[1] and not later and caught.value.solution.status == "interrupted"
    assert np.isfinite(gg.solve(problem).y).all()
