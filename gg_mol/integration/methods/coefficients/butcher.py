"""The coefficients of the Runge-Kutta methods in one part. Each tableau checks its own order.

Rows leave out their trailing zeros. The interpolants of the implicit methods combine the stages'
values alone, since dt times the slope at a step's start is huge where the problem is stiff.
"""

import math

from gg_mol.integration.methods.butcher import ButcherTableau

# fmt: off

EULER = ButcherTableau(name="euler", order=1, a=[[]], b=[1], dense=[[1]])

# Shu and Osher's method, which keeps any bound that Euler's keeps with the same step.
SSPRK3 = ButcherTableau(
    name="ssprk3",
    order=3,
    a=[[], [1], ["1/4", "1/4"]],
    b=["1/6", "1/6", "2/3"],
    dense=[[1, "-5/6"], [0, "1/6"], [0, "2/3"]],
)

RK4 = ButcherTableau(
    name="rk4",
    order=4,
    a=[[], ["1/2"], [0, "1/2"], [0, 0, 1]],
    b=["1/6", "1/3", "1/3", "1/6"],
    dense=[[1, "-3/2", "2/3"], [0, 1, "-2/3"], [0, 1, "-2/3"], [0, "-1/2", "2/3"]],
)

# Dormand and Prince's pair with Shampine's interpolant, as in SciPy's RK45 (BSD 3-Clause licence).
_FIFTH: list[float | str] = ["35/384", 0, "500/1113", "125/192", "-2187/6784", "11/84", 0]
DOPRI5 = ButcherTableau(
    name="dopri5",
    order=5,
    a=[
        [],
        ["1/5"],
        ["3/40", "9/40"],
        ["44/45", "-56/15", "32/9"],
        ["19372/6561", "-25360/2187", "64448/6561", "-212/729"],
        ["9017/3168", "-355/33", "46732/5247", "49/176", "-5103/18656"],
        _FIFTH,
    ],
    b=_FIFTH,
    embedded_order=4,
    embedded_b=["5179/57600", 0, "7571/16695", "393/640", "-92097/339200", "187/2100", "1/40"],
    dense=[
        [1, "-8048581381/2820520608", "8663915743/2820520608", "-12715105075/11282082432"],
        [0],
        [0, "131558114200/32700410799", "-68118460800/10900136933", "87487479700/32700410799"],
        [0, "-1754552775/470086768", "14199869525/1410260304", "-10690763975/1880347072"],
        [0, "127303824393/49829197408", "-318862633887/49829197408", "701980252875/199316789632"],
        [0, "-282668133/205662961", "2019193451/616988883", "-1453857185/822651844"],
        [0, "40617522/29380423", "-110615467/29380423", "69997945/29380423"],
    ],
)

BACKWARD_EULER = ButcherTableau(name="backward-euler", order=1, a=[[1]], b=[1], dense=[[1]])

CRANK_NICOLSON = ButcherTableau(
    name="crank-nicolson", order=2, a=[[], ["1/2", "1/2"]], b=["1/2", "1/2"], dense=[["1/2"]] * 2
)

# The trapezoidal rule and then BDF2, after Bank and others, with Hosea and Shampine's estimate.
_D, _W = 1 - 1 / math.sqrt(2), math.sqrt(2) / 4
TR_BDF2 = ButcherTableau(
    name="tr-bdf2",
    order=2,
    a=[[], [_D, _D], [_W, _W, _D]],
    b=[_W, _W, _D],
    embedded_order=3,
    embedded_b=[(1 - _W) / 3, (3 * _W + 1) / 3, _D / 3],
    dense=[[2 * _W, -_W], [2 * _W, -_W], [1 - 4 * _W, 2 * _W]],
)

# Hairer and Wanner's L-stable method with gamma = 1/4. The interpolant is the one of order 3 that
# is also exact for an algebraic unknown that is quadratic in t.
_FOURTH = ["25/24", "-49/48", "125/16", "-85/12", "1/4"]
SDIRK4 = ButcherTableau(
    name="sdirk4",
    order=4,
    a=[
        ["1/4"],
        ["1/2", "1/4"],
        ["17/50", "-1/25", "1/4"],
        ["371/1360", "-137/2720", "15/544", "1/4"],
        _FOURTH,
    ],
    b=_FOURTH,
    embedded_order=3,
    embedded_b=["59/48", "-17/96", "225/32", "-85/12", 0],
    dense=[
        ["97/32", "-109/32", "17/12"],
        ["169/64", "-669/64", "163/24"],
        ["-275/64", "2175/64", "-175/8"],
        [0, "-85/4", "85/6"],
        ["-3/8", "9/8", "-1/2"],
    ],
)
