"""Seeded problems on a Domain, each with its solution in closed form.

Each is written in X, Y and S, which are the place and the time without their units. Half of the
problems then get units: lengths from a micrometre to a kilometre, and values from 1e-9 to 1e9.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfc, erfcx, i0e, softmax

import gg_mol as gg
from gg_mol.checks import Array

Random = np.random.Generator
Exact = Callable[..., Array]  # of S, X and in the plane Y


class Form(NamedTuple):
    """A problem in U on the unit interval or square, for S from 0 to 1."""

    exact: Exact
    start: Any
    numbers: dict[str, float]
    reaction: str = "0"
    diffusivity: str = "d"
    held: Any = None  # the value on all sides, or a pair for left and right
    more: dict[str, str] | None = None  # a velocity, a flux, a capacity or a storage
    geometry: str = "slab"
    places: Sequence[float] = (0, 1)  # near which the solution may be steep, along x
    is_steady: bool = False
    is_smooth: bool = True


def _between(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def sudden_layer(rng: Random) -> Form:
    """Draw a slab or a sphere that is suddenly fed at its surface, and consumes what enters."""
    d, k, is_sphere = _between(rng, 1e-9, 3e-3), _between(rng, 0.1, 1e3), rng.random() < 0.5

    def exact(s: Array, x: Array) -> Array:
        z, q = (1 - x) / np.sqrt(4 * d * s), np.sqrt(k * s)
        slab = (np.exp(-2 * z * q) * erfc(z - q) + np.exp(-z * z - q * q) * erfcx(z + q)) / 2
        return slab / np.maximum(x, 0.1) if is_sphere else slab

    geometry = "sphere" if is_sphere else "slab"
    return Form(exact, 0, {"d": d, "k": k}, "-k*U", held=(None, "1"), geometry=geometry)


def steady_layer(rng: Random) -> Form:
    """Draw the layer at an outflow, or that of a cylindrical catalyst."""
    p = _between(rng, 3, 1e5)
    if rng.random() < 0.5:
        exact = lambda s, x: i0e(p * x) / i0e(p) * np.exp(p * (x - 1))  # noqa: E731
        return Form(
            exact, 0, {"d": p**-2}, "-U", held=(None, "1"), geometry="cylinder", is_steady=True
        )
    exact = lambda s, x: (np.exp(p * (x - 1)) - np.exp(-p)) / -np.expm1(-p)  # noqa: E731
    return Form(exact, 0, {"d": 1 / p}, held=("0", "1"), more={"velocity": "1"}, is_steady=True)


def _front(rng: Random, thinnest: float, angle: float | None = None) -> Form:
    w, a, c = _between(rng, thinnest, 0.1), rng.uniform(0.15, 0.35), rng.uniform(0.1, 0.5)
    numbers, kind = {"w": w, "a": a, "c": c}, rng.integers(3 if angle is None else 2)
    along, cos, sin = "X", np.cos(angle or 0), np.sin(angle or 0)
    if angle is not None:
        along, numbers = "p*X + q*Y", numbers | {"p": cos, "q": sin}
    power = 1 + (kind == 1)
    text = f"(1/2 - tanh(({along} - a - c*S)/(2*w))/2)^{power}"

    def exact(s: Array, x: Array, y: Array | float = 0) -> Array:
        return (0.5 - np.tanh((cos * x + sin * y - a - c * s) / (2 * w)) / 2) ** power

    form = Form(exact, text.replace(" - c*S", ""), numbers, held=text)
    if kind == 0:
        numbers |= {"k": 4 * c / w, "d": 2 * c * w}
        return form._replace(reaction="k*U*(1 - U)*(U - 1/4)")
    if kind == 1:
        numbers |= {"k": 1.2 * c / w, "d": c * w / 5}
        # A front that its tail pulls magnifies any error there, so this one goes a short way.
        return form._replace(reaction="k*U*(1 - U)") if c < 12 * w else _front(rng, thinnest, angle)
    numbers["d"] = c * w
    return form._replace(more={"flux": "c*U^2"})


def fronts(rng: Random) -> Form:
    """Draw Nagumo's front, Ablowitz and Zeppetella's wave of Fisher's equation, or Burgers'."""
    return _front(rng, 0.003)


def colliding_fronts(rng: Random) -> Form:
    """Draw two thin fronts of Burgers' equation that merge, after Cole and Hopf."""
    d, a, b = _between(rng, 3e-5, 1e-3), rng.uniform(0.1, 0.2), rng.uniform(0.35, 0.5)
    m, c = (
        rng.uniform(0.3, 0.7),
        rng.uniform(0.8, 1.2),
    )  # the middle state, and the left one's speed

    def exact(s: Array, x: Array) -> Array:
        left = (1 - m) * (a - x) + m * (b - x) + c * s / 2
        powers = c / (2 * d) * np.array([left, m * (b - x) + m * m * c * s / 2, 0 * x])
        return np.tensordot([1, m, 0], softmax(powers, axis=0), 1)

    start = "(1 - (1 - m)*tanh(c*(1 - m)*(X - a)/(4*d)) - m*tanh(c*m*(X - b)/(4*d)))/2"
    numbers, more = {"d": d, "a": a, "b": b, "m": m, "c": c}, {"flux": "c*U^2/2"}
    return Form(exact, start, numbers, held=("1", "0"), more=more)


def late_front(rng: Random) -> Form:
    """Draw a thin front of Nagumo or Burgers that enters through the boundary after a while."""
    w, a, c = _between(rng, 3e-4, 3e-3), -rng.uniform(0.02, 0.3), rng.uniform(0.5, 1)
    text = "1/2 - tanh((X - a - c*S)/(2*w))/2"
    exact = lambda s, x: 0.5 - np.tanh((x - a - c * s) / (2 * w)) / 2  # noqa: E731
    form = Form(exact, text.replace(" - c*S", ""), {"w": w, "a": a, "c": c}, held=text)
    if rng.random() < 0.5:
        numbers = form.numbers | {"k": 4 * c / w, "d": 2 * c * w}
        return form._replace(numbers=numbers, reaction="k*U*(1 - U)*(U - 1/4)")
    return form._replace(numbers=form.numbers | {"d": c * w}, more={"flux": "c*U^2"})


def front_across_layers(rng: Random) -> Form:
    """Draw Burgers' front, in a place that is stretched by another factor in a middle layer."""
    w, a, b = _between(rng, 1e-4, 2e-3), rng.uniform(0.2, 0.35), rng.uniform(0.4, 0.55)
    r, c = _between(rng, 0.3, 10), rng.uniform(0.05, 0.3)
    c += a + r * (b - a) - 0.1  # so that it comes out on the other side

    def exact(s: Array, x: Array) -> Array:
        stretched = x + (r - 1) * (x.clip(a, b) - a)
        return 0.5 - np.tanh((stretched - 0.1 - c * s) / (2 * w)) / 2

    numbers, stretch = {"w": w, "a": a, "b": b, "r": r, "c": c}, "where(a < X < b, r, 1)"
    start, more = "1/2 - tanh((X - 0.1)/(2*w))/2", {"flux": "c*U^2", "capacity": stretch}
    diffusivity = f"c*w/{stretch}"
    return Form(exact, start, numbers, "0", diffusivity, ("1", "0"), more, places=[a, b])


def carried_pulse(rng: Random) -> Form:
    """Draw a Gaussian that a flow carries while it spreads."""
    d, w, c = _between(rng, 1e-4, 1e-2), _between(rng, 0.01, 0.05), rng.uniform(0.1, 0.5)
    text = "w/sqrt(w^2 + 2*d*S)*exp(-(X - 0.25 - c*S)^2/(2*w^2 + 4*d*S))"

    def exact(s: Array, x: Array) -> Array:
        variance = w * w + 2 * d * s
        return w / np.sqrt(variance) * np.exp(-((x - 0.25 - c * s) ** 2) / (2 * variance))

    numbers = {"d": d, "w": w, "c": c}
    return Form(exact, "exp(-(X - 0.25)^2/(2*w^2))", numbers, held=text, more={"velocity": "c"})


def contact(rng: Random) -> Form:
    """Draw two media at different values that are put in contact, with a contrast up to 1e6."""
    a, d = rng.uniform(0.4, 0.6), _between(rng, 1e-5, 1e-3)
    e = d / _between(rng, 1, 1e6)
    middle = 1 / (1 + np.sqrt(e / d))

    def exact(s: Array, x: Array) -> Array:
        left = 1 - (1 - middle) * erfc((a - x) / np.sqrt(4 * d * s))
        return np.where(x < a, left, middle * erfc((x - a) / np.sqrt(4 * e * s)))

    numbers = {"a": a, "d": d, "e": e}
    return Form(exact, "X < a", numbers, diffusivity="where(X < a, d, e)", places=[a])


def _mode(rng: Random) -> tuple[Exact, str, dict[str, float]]:
    a, d, e, c = rng.uniform(0.2, 0.8), *(_between(rng, 0.003, 3) for _ in "de"), rng.uniform(1, 3)
    k, q = np.sqrt(c / d), np.sqrt(c / e)
    size = max(1, q / k)

    def exact(s: Array, x: Array) -> Array:
        on = np.cos(k * a) * np.cos(q * (x - a)) - q / k * np.sin(k * a) * np.sin(q * (x - a))
        return np.exp(-c * s) * np.where(x < a, np.cos(k * x), on) / size

    on = "cos(k*a)*cos(q*(X - a)) - q/k*sin(k*a)*sin(q*(X - a))"
    numbers = {"a": a, "d": d, "e": e, "c": c, "k": k, "q": q, "m": size}
    return exact, f"where(X < a, cos(k*X), {on})/m", numbers


def two_layers(rng: Random) -> Form:
    """Draw a decaying mode of two layers."""
    exact, text, numbers = _mode(rng)
    held, medium = (None, f"exp(-c*S)*{text}"), "where(X < a, d, e)"
    return Form(exact, text, numbers, diffusivity=medium, held=held, places=[numbers["a"]])


def barrier(rng: Random) -> Form:
    """Draw the steady state across a thin barrier, which has sharp or smooth edges."""
    a, w, r = rng.uniform(0.2, 0.8), _between(rng, 1e-6, 1e-2), _between(rng, 0.1, 10)
    is_sharp = rng.random() < 0.5
    shape = "(abs(X - a) < w)/2" if is_sharp else "exp(-((X - a)/w)^2)/sqrt(pi)"

    def exact(s: Array, x: Array) -> Array:
        passed = np.clip((x - a) / w, -1, 1) if is_sharp else erf((x - a) / w)
        return (x + r * (1 + passed) / 2) / (1 + r)

    medium, numbers, places = f"1/(1 + r/w*{shape})", {"a": a, "w": w, "r": r}, [a - w, a, a + w]
    return Form(exact, 0, numbers, "0", medium, ("0", "1"), places=places, is_steady=True)


def narrow_source(rng: Random) -> Form:
    """Draw a narrow Gaussian source, or a point source, in a medium at rest."""
    a, d = rng.uniform(0.4, 0.6), _between(rng, 1e-5, 1e-3)
    w = _between(rng, 1e-5, 1e-2) * (rng.random() < 0.7)

    def total(variance: Array, x: Array) -> Array:
        z = np.abs(x - a) / np.sqrt(2 * variance + 1e-300)
        return np.sqrt(2 * variance) * (np.exp(-z * z) / np.sqrt(np.pi) - z * erfc(z))

    def exact(s: Array, x: Array) -> Array:
        return (total(w * w + 2 * d * s, x) - total(w * w + 0 * s, x)) / np.sqrt(d)

    source = "exp(-((X - a)/w)^2/2)/(w*sqrt(2*pi))" if w else "point"
    return Form(exact, 0, {"a": a, "d": d, "w": w}, f"2*sqrt(d)*{source}", places=[a])


def free_boundary(rng: Random) -> Form:
    """Draw Barenblatt's solution, a steady dead core, or Neumann's melting front."""
    a, kind = rng.uniform(0.3, 0.7), rng.integers(3)
    if kind == 0:

        def exact(s: Array, x: Array) -> Array:
            return np.maximum(0, 1 - (x / a) ** 2 / (1 + s) ** (2 / 3)) / (1 + s) ** (1 / 3)

        start, numbers = "max(0, 1 - (X/a)^2)", {"a": a, "d": a * a / 6}
        return Form(exact, start, numbers, diffusivity="d*U", is_smooth=False)
    if kind == 1:
        core = lambda s, x: np.maximum(1 - x / a, 0) ** 4  # noqa: E731
        form = Form(core, 1, {"d": a * a / 12}, "-sqrt(U)", held=("1", None), is_steady=True)
        return form._replace(is_smooth=False)
    d, latent = 0.004 * a, rng.uniform(0.5, 3)

    def imbalance(k: float) -> float:
        return np.exp(-k * k) * (1 / erf(k) - 0.5 / erfc(k)) - latent * k * np.sqrt(np.pi)

    k = brentq(imbalance, 1e-3, 3, xtol=1e-15)

    def melting(s: Array, x: Array) -> Array:
        z = x / np.sqrt(4 * d * s)
        return np.where(z < k, 1 - erf(z) / erf(k), (erfc(z) / erfc(k) - 1) / 2)

    storage = {"storage": "U + h*min(max(U/1e-7, 0), 1)"}
    return Form(
        melting, -0.5, {"d": d, "h": latent}, held=("1", None), more=storage, is_smooth=False
    )


def nonlinear_sphere(rng: Random) -> Form:
    """Draw a wave in a hollow or solid body, whose diffusivity and source depend on the field."""
    power, k, c, d = rng.integers(3), rng.uniform(2, 9), rng.uniform(1, 5), _between(rng, 0.01, 1)
    wave = "cos(k*X^2 + c*S)"
    value, slope = f"(1 + {wave}/2)", "(-k*X*sin(k*X^2 + c*S))"
    laplacian = f"(-k*(1 + m)*sin(k*X^2 + c*S) - 2*k^2*X^2*{wave})"
    source = f"-c*sin(k*X^2 + c*S)/2 - d*((1 + {value}^2)*{laplacian} + 2*{value}*{slope}^2)"
    return Form(
        lambda s, x: 1 + np.cos(k * x * x + c * s) / 2,
        "1 + cos(k*X^2)/2",
        {"k": k, "c": c, "d": d, "m": float(power)},
        f"{source} + {value}^3 - U^3",
        "d*(1 + U^2)",
        (None, value),
        geometry=("slab", "cylinder", "sphere")[power],
    )


def oblique_front(rng: Random) -> Form:
    """Draw a front that crosses a square at an angle."""
    return _front(rng, 0.04, rng.uniform(0, np.pi / 2))


def spot(rng: Random) -> Form:
    """Draw a Gaussian that spreads and decays, in the plane or about an axis."""
    w, d, k = _between(rng, 0.02, 0.2), _between(rng, 1e-3, 0.03), rng.uniform(0, 2)
    is_round, b = rng.random() < 0.5, rng.uniform(0.3, 0.7)
    a, half = (0.0, 1.5) if is_round else (rng.uniform(0.3, 0.7), 1.0)

    def exact(s: Array, x: Array, y: Array) -> Array:
        growth = 1 + 2 * d * s / w**2
        return np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * w * w * growth) - k * s) / growth**half

    text = f"exp(-((X - a)^2 + (Y - b)^2)/(2*w^2 + 4*d*S) - k*S)/(1 + 2*d*S/w^2)^{half}"
    numbers, geometry = {"a": a, "b": b, "w": w, "d": d, "k": k}, "cylinder" if is_round else "slab"
    return Form(exact, text.replace("S", "0"), numbers, "-k*U", held=text, geometry=geometry)


def plane_layer(rng: Random) -> Form:
    """Draw a steady layer along one side of a square, whose height varies along it."""
    p, m = _between(rng, 10, 1e4), np.pi * rng.integers(1, 3)
    exact = lambda s, x, y: np.exp(-p * x) * np.cos(m * y)  # noqa: E731
    numbers = {"p": p, "m": m, "d": 1 / (p * p - m * m)}
    return Form(exact, 0, numbers, "-U", held=("cos(m*Y)", "exp(-p)*cos(m*Y)"), is_steady=True)


def plane_layers(rng: Random) -> Form:
    """Draw a mode of two layers, side by side in a square."""
    exact, text, numbers = _mode(rng)
    text, medium = f"{text}*cos(pi*Y)", "where(X < a, d, e)"
    return Form(
        lambda s, x, y: exact(s, x) * np.cos(np.pi * y),
        text,
        numbers,
        f"pi^2*{medium}*exp(-c*S)*{text}",
        medium,
        (None, f"exp(-c*S)*{text}"),
        places=[numbers["a"]],
    )


ON_A_LINE = (
    *(sudden_layer, steady_layer, fronts, carried_pulse, contact, two_layers, barrier),
    *(narrow_source, sudden_layer, fronts, contact, narrow_source, nonlinear_sphere, fronts),
    *(two_layers, free_boundary),
)
THIN, THIN_FROM = (colliding_fronts, late_front, front_across_layers), 20_000
IN_THE_PLANE = (oblique_front, spot, plane_layer, plane_layers)


class Drawn(NamedTuple):
    """A problem with its units, and the `error` to ask for."""

    family: str
    form: Form
    problem: gg.Problem
    error: float
    units: tuple[float, float, float]  # of length, time and value

    def averages(self, mesh: gg.Mesh | gg.Grid, times: Array) -> Array:
        """Return the exact cell averages, by Gauss's rule on parts that crowd at steep places."""
        (length, duration, size), points, weights, firsts = self.units, [], [], []
        nodes, gauss = np.polynomial.legendre.leggauss(6)
        offsets = np.r_[0, np.geomspace(1e-8, 1, 60)]
        near = np.add.outer(self.form.places, np.r_[-offsets, offsets]).ravel()
        for number, axis in enumerate(mesh.axes):
            even = np.linspace(0, 1, 41 if mesh.axes[1:] else 1001)
            cuts = np.unique(np.r_[axis.edges / length, even, [] if number else near].clip(0, 1))
            x = cuts[:-1, None] + np.diff(cuts)[:, None] * (1 + nodes) / 2
            points.append(x.ravel())
            weights.append((np.diff(cuts)[:, None] * gauss * x**axis.power).ravel())
            firsts.append(len(nodes) * cuts.searchsorted(axis.edges[:-1] / length))
        rows = []
        for t in times:
            values = self.form.exact(np.float64(t / duration), *np.ix_(*points))
            for weight, first in zip(weights, firsts, strict=True):
                values = np.add.reduceat(np.moveaxis(values, 0, -1) * weight, first, -1)
                values /= np.add.reduceat(weight, first)
            rows.append(values)
        return size * np.array(rows)


def draw(seed: int) -> Drawn:
    """Return a problem. Every fifth is in the plane, and the families take turns.

    From the seed `THIN_FROM` on, all have thin fronts.
    """
    rng, (turn, place) = np.random.default_rng(seed), divmod(seed, 5)
    is_planar = place == 4
    family = IN_THE_PLANE[turn % 4] if is_planar else ON_A_LINE[(4 * turn + place) % len(ON_A_LINE)]
    if is_thin := seed >= THIN_FROM:
        is_planar, family = False, THIN[seed % len(THIN)]
    form, error = family(rng), _between(rng, 1e-6 if is_planar or is_thin else 1e-8, 1e-3)
    scales = [_between(rng, *ends) for ends in ((1e-6, 1e3), (1e-3, 1e7), (1e-9, 1e9))]
    length, duration, size = units = scales if rng.random() < 0.5 else (1.0, 1.0, 1.0)
    plain = {"X": "(x/L)", "Y": "(y/L)", "S": "(t/T)", "U": "(u/V)"}

    def text(factor: str, term: object) -> str:
        return factor + re.sub(r"\b[XYSU]\b", lambda name: plain[name[0]], f"*({term})")

    numbers: dict[str, Any] = form.numbers | {"L": length, "T": duration, "V": size}
    if "point" in form.reaction:
        numbers["point"] = gg.profiles.Point(length * numbers["a"], length)
    factors = {"velocity": "L/T", "flux": "V*L/T", "storage": "V", "capacity": "1"}
    more = {kind: {"u": text(factors[kind], term)} for kind, term in (form.more or {}).items()}
    reaction, diffusivity = text("V/T", form.reaction), text("L^2/T", form.diffusivity)
    model = gg.Model({"u": reaction}, {"u": diffusivity}, numbers, **more)
    held = [end and gg.Dirichlet(text("V", end)) for end in np.ravel([form.held]).tolist()]
    problem = gg.Problem(
        model,
        gg.Domain(*[(0, length)] * (1 + is_planar), geometry=form.geometry),
        {"u": text("V", form.start)},
        (0, duration),
        boundary={"u": ({"x": tuple(held)} if is_planar else tuple(held)) if held[1:] else held[0]},
        method="steady" if form.is_steady else None,
        options={} if form.is_steady else {"t_eval": duration * np.array([0.1, 0.4, 0.7, 1])},
    )
    name = family.__name__.replace("_", " ").capitalize()
    return Drawn(name, form, problem, size * error, tuple(units))
