"""Problems with lumped unknowns and integrals, whose answers are known."""

import math

import numpy as np
from scipy.optimize import brentq

import gg_mol as gg


def line(cells, geometry="slab"):
    return gg.Mesh.uniform(0, 1, cells, geometry)


def bath(cells=20, span=1):
    """A sheet that takes up solute from a stirred bath of its own volume."""
    model = gg.Model(diffusivity={"u": 1}, lumped={"B": "right(flux(u))"})
    boundary = {"u": (None, gg.Dirichlet("B"))}
    return gg.Problem(model, line(cells), {"u": 0, "B": 1}, (0, span), boundary=boundary)


BATH_CASE = """
format = 2
t_span = [0, 1]
model = { diffusivity = { u = 1 }, lumped = { B = "right(flux(u))" } }
mesh = { start = 0, stop = 1, cells = 20 }
initial = { u = 0, B = 1 }
boundary.u.right = { kind = "dirichlet", value = "B" }
"""


def bath_level(t):
    """Crank, The Mathematics of Diffusion, eq. 4.37, with alpha = 1."""
    turns = np.pi * np.arange(1, 40)
    roots = np.array([brentq(lambda q: np.tan(q) + q, k - np.pi / 2 + 1e-9, k) for k in turns])
    return 1 - (1 - np.sum(4 / (2 + roots**2) * np.exp(-(roots**2) * t))) / 2


def competition(cells=20):
    model = gg.Model({"u": "u*(1 - integral(u))"}, {"u": 1})
    exact = {"u": "(1 + exp(-pi^2*t)*cos(pi*x))/(1 + 9*exp(-t))"}
    return gg.Problem(model, line(cells), {"u": "(1 + cos(pi*x))/10"}, (0, 0.5), exact=exact)


AGES_RATE = brentq(lambda r: 2 * (1 - math.exp(-3 * (r + 0.5))) / (r + 0.5) - 1, 1, 2)


def ages(cells=30):
    model = gg.Model({"u": "-u/2"}, velocity={"u": 1})
    births = {"u": (gg.Dirichlet("2*integral(u)"), gg.Neumann(0))}
    mesh, start = gg.Mesh.uniform(0, 3, cells), {"u": "exp(-2*x)"}
    return gg.Problem(model, mesh, start, (0, 6), boundary=births, advection="koren")


STEFAN_ROOT = brentq(lambda k: k * math.exp(k * k) * math.erf(k) - math.pi**-0.5, 0.1, 1)


def stefan(cells=20):
    """Melting at a Stefan number of 1, in the coordinate x = (distance)/s. The front is s."""
    model = gg.Model(
        {"u": "x*speed/s*dx(u)"},
        {"u": "1/s^2"},
        {"speed": "s*right(flux(u))", "k": STEFAN_ROOT},
        lumped={"s": "speed"},
    )
    start = {"u": "1 - erf(k*x)/erf(k)", "s": 2 * STEFAN_ROOT * math.sqrt(0.1)}
    ends = {"u": (gg.Dirichlet(1), gg.Dirichlet(0))}
    return gg.Problem(model, line(cells), start, (0.1, 1), boundary=ends)


def bratu(c, cells=40, start=0):
    model = gg.Model({"u": "c*exp(u)"}, {"u": 1}, {"c": c})
    return gg.Problem(model, line(cells), {"u": start}, (0, 1), boundary=gg.Dirichlet(0))
