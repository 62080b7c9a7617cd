"""Check that the intervals of fits cover the truth, on seeded noisy closed forms in any units."""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd

import gg_mol as gg
from gg_mol.errors import collected_warnings
from validation import pages

SEEDS, BRIEF, COVERAGE = range(200), 25, (0.92, 0.98)


class Case(NamedTuple):
    """A problem that has the true values, its exact data, and the parameters to fit."""

    problem: gg.Problem
    exact: pd.DataFrame
    fitted: tuple[str, ...]


def _grid(**axes: object) -> pd.DataFrame:
    return pd.MultiIndex.from_product(axes.values(), names=[*axes]).to_frame(index=False)


def two_modes(length: float, time: float, amount: float, rate: str = "k") -> Case:
    """Return two sine waves that diffuse and decay in a slab, read by three probes."""
    numbers = {"D": (D := 0.05 * length**2 / time), "k": 1 / time, "A": amount, "a": 1}
    model = gg.Model({"c": f"-{rate}*c"}, {"c": "D"}, numbers | {"q": (q := np.pi / length)})
    start, slab = {"c": "A*(sin(q*x) + sin(2*q*x)/2)"}, gg.Domain((0, length))
    data = _grid(t=time * np.linspace(0.05, 1, 10), x=length * np.array([0.2, 0.45, 0.8]))
    modes = (np.sin(n * q * data.x) * np.exp(-D * (n * q) ** 2 * data.t) / n for n in (1, 2))
    data["c"] = amount * np.exp(-data.t / time) * sum(modes)
    problem = gg.Problem(model, slab, start, (0, time), boundary=gg.Dirichlet(0))
    return Case(problem, data, ("D", "k", "A"))


def sphere(length: float, time: float, amount: float) -> Case:
    """Return the release from a sphere, by Crank's series, in duplicate."""
    model = gg.Model(diffusivity={"c": "D"}, parameters={"D": 0.2 * length**2 / time, "A": amount})
    ball, sink = gg.Domain((0, length), geometry="sphere"), {"c": (None, gg.Dirichlet(0))}
    data, n = _grid(t=time * np.geomspace(0.01, 1, 12).repeat(2)), np.pi * np.arange(1, 200)
    left = (6 / n**2 * np.exp(-0.2 * np.outer(data.t / time, n**2))).sum(axis=1)
    data["integral(c)"] = amount * length**3 / 3 * left
    return Case(gg.Problem(model, ball, {"c": "A"}, (0, time), boundary=sink), data, ("D", "A"))


def layers(length: float, time: float, amount: float) -> Case:
    """Return a steady flux through two layers, of unknown thickness."""
    D, L, flux = length**2 / time, 0.09 * length, amount * length / time
    model = gg.Model({}, {"c": "where(x < L, D1, D2)"}, {"D1": D / 10, "D2": D, "L": L})
    ends = {"c": (gg.Flux(flux), gg.Dirichlet(0))}
    data = _grid(x=length * np.r_[np.linspace(0, 0.07, 12), np.linspace(0.12, 0.95, 18)])
    data["c"] = flux / D * (length - data.x + 9 * (L - data.x).clip(0))
    wall = gg.Problem(model, gg.Domain((0, length)), {"c": 0}, (0, time), boundary=ends)
    return Case(wall.replace(method="steady"), data, ("D1", "D2", "L"))


def logistic(length: float, time: float, amount: float) -> Case:
    """Return logistic growth in three experiments, on one cell."""
    model = gg.Model({"n": "r*n*(1 - n/K)"}, {}, {"r": 6 / time, "K": amount, "n0": amount})
    data = _grid(n0=amount * np.array([0.02, 0.1, 0.4]), t=time * np.linspace(0.1, 1, 8), x=[0.0])
    data["n"] = amount / (1 + (amount / data.n0 - 1) * np.exp(-6 * data.t / time))
    dish = gg.Problem(model, gg.Mesh.uniform(0, length, 1), {"n": "n0"}, (0, time))
    return Case(dish, data, ("r", "K"))


def chain(length: float, time: float, amount: float) -> Case:
    """Return a field and its lumped product, in different units and with holes."""
    terms = {"reaction": {"c": "-k1*c"}, "lumped": {"B": "k1*integral(c) - k2*B"}}
    model = gg.Model(**terms, parameters={"k1": 4 / time, "k2": 1.5 / time, "A": amount})
    data = _grid(t=time * np.linspace(0.05, 1, 16), x=[length / 2])
    first, second = (np.exp(-rate * data.t / time) for rate in (4, 1.5))
    data["c"], data["B"] = amount * first, amount * length * 1.6 * (second - first)
    data.loc[1::4, "B"] = np.nan
    tank = gg.Problem(model, gg.Mesh.uniform(0, length, 4), {"c": "A", "B": 0}, (0, time))
    return Case(tank, data, ("k1", "k2", "A"))


KINDS = (two_modes, sphere, layers, logistic, chain)


def noisy_fit(case: Case, rng: np.random.Generator) -> tuple[gg.studies.Study, list[str]]:
    """Return a fit from a start that is ten times off in each parameter, and its warnings."""
    problem, data, true = case.problem, case.exact.copy(), case.problem.model.parameters
    has_deviations = rng.random() < 0.4
    for name in data.columns.difference(["t", "x", *true]):
        sd = 10 ** rng.uniform(-3.5, -1.7) * data[name].max()
        if has_deviations:
            data[f"{name}_sd"] = sd = sd * (0.2 + data[name] / data[name].max())
        data[name] += sd * rng.normal(size=len(data))
    start = {name: true[name] * rng.choice([0.1, 10]) for name in case.fitted}
    bounds = {n: (true[n] / 1e3, true[n] * (11 if n == "L" else 1e3)) for n in case.fitted}
    with collected_warnings() as warnings:
        shuffled = data.sample(frac=1, random_state=rng)
        return gg.studies.fit(problem.replace(parameters=start), shuffled, bounds), warnings


def _units(rng: np.random.Generator) -> np.ndarray:
    """Return a length, a time and an amount."""
    return 10 ** rng.uniform([-6, -6, -15], [2, 6, 9])


def finds_the_product(seed: int) -> bool:
    """Say whether a fit reports that two parameters enter only as their product."""
    case = two_modes(*_units(rng := np.random.default_rng(seed)), rate="a*k")
    _, warnings = noisy_fit(case._replace(fitted=("D", "a", "k", "A")), rng)
    return any("cannot tell a and k apart: they fix only a*k." in text for text in warnings)


def main() -> int:
    """Return 1 if the coverage is out of its range, or a product goes unreported."""
    options = pages.arguments(__doc__, "fits")
    seeds, rows = SEEDS[: BRIEF if options.brief else None], []
    for seed in seeds:
        case = (kind := KINDS[seed % len(KINDS)])(*_units(rng := np.random.default_rng(seed)))
        fit, warnings = noisy_fit(case, rng)
        title = kind.__doc__[len("Return ")].upper() + kind.__doc__[len("Return t") : -1]
        for name, (low, high) in fit.intervals.items():
            true = case.problem.model.parameters[name]
            is_open = high / low > 100  # which would cover anything
            rows.append([seed, title, true, low < true < high and not is_open, bool(warnings)])
        for warning in warnings:
            print(f"Seed {seed}: {warning}", flush=True)
    found = pd.DataFrame(rows, columns=["seed", "kind", "true", "covers", "warns"])
    parts = [*found.groupby("kind", sort=False), ("All", found)]
    table = pages.table(
        ["Problem", "Fits", "Intervals", "Hold the true value", "Fits that warn"],
        (
            [
                kind,
                own.seed.nunique(),
                len(own),
                f"{own.covers.mean():.1%}",
                own.seed[own.warns].nunique(),
            ]
            for kind, own in parts
        ),
    )
    products = [finds_the_product(seed) for seed in seeds[: len(seeds) // 10]]
    text = (
        f"{table}\n\nThe true values run from {found.true.min():.0e} to {found.true.max():.0e}. "
        f"In {len(products)} further fits, two parameters enter only as their product, and "
        f"{sum(products)} of them say so."
    )
    pages.write(options.out, {"coverage": text})
    if options.update_docs:
        pages.fill("how-to/fitting.md", {"coverage": text})
    least, most = (0.85, 1) if options.brief else COVERAGE  # a few fits scatter more
    return int(not (least <= found.covers.mean() <= most and all(products)))


if __name__ == "__main__":
    sys.exit(main())
