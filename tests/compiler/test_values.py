"""Compiled expressions against NumPy's values, and their slopes at singular points."""

import itertools
import math

import numpy as np
import pytest

import gg_mol as gg
from gg_mol.expressions.parser import parse
from gg_mol.expressions.trees import UNARY, evaluate

SPECIAL = [0.0, -0.0, 0.3, 1.0, -1.0, 2.5, -700.5, 1e200, -1e-200, math.inf, -math.inf, math.nan]
FORMS = [
    *(f"{name}({{}})" for name in UNARY),
    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "^", "<", ">=")),
    *(f"{{}}^{power}" for power in (0, 1, 2, 3, 0.5, -2, 1.5)),
    *("max({}, {})", "min({}, {}, {})", "(-{})", "mod({}, {})", "mod({}, 0.3)"),
    "where(not {} < 1 or u > v, {}, v)",
]


def system_of(texts, cells=1, start=0):
    reaction = {"u": 0, "v": 0} | {f"f{k}": text for k, text in enumerate(texts)}
    mesh = gg.Mesh.uniform(0, 1, cells)
    return gg.discretize(
        gg.Problem(gg.Model(reaction), mesh, dict.fromkeys(reaction, start), (0, 1))
    )


def compiled_values(texts, u, v):
    state = np.zeros((len(u), len(texts) + 2))
    state[:, 0], state[:, 1] = u, v
    return system_of(texts, len(u)).rhs(0, state.ravel()).reshape(state.shape).T[2:]


def test_every_operation_gives_what_numpy_gives_on_special_values():
    texts = [form.format("u", "v", "0.5") for form in FORMS]
    texts += ["max(0, sqrt(u))", "min(sqrt(u), 0)", "0*u", "u - u", "heaviside(log(u))"]
    u, v = np.array(list(itertools.product(SPECIAL, repeat=2))).T
    for text, found in zip(texts, compiled_values(texts, u, v), strict=True):
        expected = evaluate(parse(text), {"u": u, "v": v})
        np.testing.assert_allclose(found, expected, 1e-14, 2.3e-308, err_msg=text)


@pytest.mark.parametrize("seed", range(3))
def test_arithmetic_is_rounded_as_typed(seed):
    """To the last bit, against Python's own reading of the same text."""
    rng = np.random.default_rng(seed)

    def text(depth):
        if not depth:
            return rng.choice(["u", "v", "u", "v", "0.1", "3.0"])
        terms = [text(depth - 1) for _ in range(rng.integers(2, 4))]
        return "(u" + "".join(rng.choice(list("+-*/")) + term for term in terms) + ")"

    texts = [*(text(2) for _ in range(10)), "u*v - u*v", "0.1*3.0*u*7.0*0.3"]
    u, v = rng.uniform(0.5, 2, (2, 19))
    for typed, found in zip(texts, compiled_values(texts, u, v), strict=True):
        with np.errstate(all="ignore"):
            np.testing.assert_array_equal(found, eval(typed, {"u": u, "v": v}), err_msg=typed)


def test_every_slope_equals_a_difference():
    system = system_of([form.format("(u/2)", "v", "0.5") for form in FORMS])
    y = np.r_[0.7, 1.3, np.zeros(len(FORMS))]
    for field, step in enumerate(1e-6 * np.eye(len(y))[:2]):
        difference = (system.rhs(0, y + step) - system.rhs(0, y - step)) / 2e-6
        assert system.jacobian(0, y).toarray()[:, field] == pytest.approx(
            difference, rel=1e-7, abs=1e-8
        )


@pytest.mark.parametrize(
    ("text", "u", "slope"),
    [
        ("sqrt(max(u, 0))", -1, 0),
        ("sqrt(max(u, 0))", 0, 0),
        ("sqrt(max(0, u))", 0, 0),
        ("where(u > 0, sqrt(u), 2*u)", -1, 2),
        ("u*sqrt(u)", 0, 0),
        ("u^(2 + v)", 0, 0),
        ("u^v", 0, 0),
        ("1/(1 + exp(-u))", -1000, 0),
        ("sqrt(u)", 0, 0),  # no step could follow an infinite slope
        ("sqrt(u)", 2.0**-100, 2.0**49),
    ],
)
def test_zero_times_infinity_spoils_no_slope(text, u, slope):
    assert system_of([text]).jacobian(0, [u, 0, 0])[2, 0] == slope


def run(reaction, start, end):
    model = gg.Model({"u": reaction}, {"u": 1})
    return gg.solve(gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"u": start}, (0, end))).y[-1]


def test_runs_that_rearranging_or_a_singular_slope_would_stop():
    assert run("-sqrt(max(u, 0))", 1, 3) == pytest.approx(0, abs=1e-6)
    assert run("1/(1 + exp(2.5*(u - 310)))", 300, 5) == pytest.approx(304.9999985, abs=1e-4)


def test_the_largest_of_fifty_terms():
    centres = np.linspace(0, 1, 50)
    system = system_of([f"max({', '.join(f'-(u - {c})^2*v' for c in centres)})"], 3)
    y = np.array([[0.1, 1, 0], [0.5, 2, 0], [0.9, 3, 0]])
    offset = y[:, 0] - centres[np.abs(y[:, :1] - centres).argmin(axis=1)]
    assert system.rhs(0, y.ravel())[2::3] == pytest.approx(-(offset**2) * y[:, 1])
    slopes = system.jacobian(0, y.ravel()).diagonal(-2)[::3]
    assert np.abs(slopes) == pytest.approx(np.abs(2 * offset * y[:, 1]))
