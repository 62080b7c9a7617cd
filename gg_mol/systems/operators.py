"""What a time integrator may ask of a system, how its work is counted, and what a step reports.

A method is written once, against an `Operator` and a `Space`, with the loops and branches of
`compiler.flow`. A system supplies both through its `Backend`. One from a Problem has the method
compiled; one from callables runs it as plain Python on NumPy arrays.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.kernels import Unrolled
from gg_mol.compiler.operands import Number, Truth

if TYPE_CHECKING:
    from gg_mol.compiler.kernels import Kernel
    from gg_mol.linear.solver import Accuracy
    from gg_mol.systems.view import SystemView

R = TypeVar("R")
RHS, JACOBIANS, FACTORIZATIONS, ITERATIONS = KINDS_OF_WORK = range(4)

Window = tuple[float, float] | Array
ALL_TIME = (-math.inf, math.inf)


class FailureCode(IntEnum):
    """Why a step could not be taken."""

    NONE = 0
    NEEDS_ARRAYS = 1  # for their sturdier solvers: an LU that pivots, or algebraic multigrid
    LINEAR_SOLVE_FAILED = 2
    NEWTON_FAILED = 3
    TOO_MANY_STAGES = 4


class Outcome(NamedTuple):
    """What a step reports: its `error` in units of the tolerance, and any `FailureCode`."""

    error: float = 0.0
    failure: float = FailureCode.NONE

    @classmethod
    def failed(cls, failure: FailureCode) -> Outcome:
        return cls(float("inf"), failure)


class State(Protocol):
    """A value for each unknown, in rows. Arithmetic on a row works on all its unknowns at once."""

    def __getitem__(self, row: int, /) -> Number: ...

    def __setitem__(self, row: int, value: Number, /) -> None: ...


class States(Protocol):
    """Several states, such as the stages of a step."""

    def __getitem__(self, index: int, /) -> State: ...


class Stage(NamedTuple):
    """The equations ``f - shift (S - known) = 0`` of an implicit stage, at a state."""

    known: State
    residual: State
    capacities: State  # the diagonal of the Jacobian of S
    stiffnesses: State  # the diagonal of the Jacobian of -f


class EarlierSolves(NamedTuple):
    """The solutions of a step's solves so far, from which an iterative one can guess the next."""

    states: States  # the first `solved` are solutions, and the next is the present solve's
    solved: int
    total: Unrolled  # the number of solves in a step
    blends: Array  # square, and zero at first: what the solver learns from step to step


class Space(Protocol):
    """The states of one system, and the loops over them."""

    @property
    def fields(self) -> int:
        """The number of fields, with the lumped unknowns."""

    @property
    def size(self) -> int: ...

    def new(self, count: int) -> States:
        """Allocate some states. This alone is called from Python, before the steps."""

    def each_row(self) -> Iterable[int]: ...

    def total(self, term: Callable[[int], Number]) -> float:
        """Return the sum of ``term(row)``. A lumped unknown counts once for each cell."""

    def greatest(self, term: Callable[[int], Number]) -> float:
        """Return the greatest ``term(row)`` of any unknown."""

    def extremes(self, state: State) -> Iterable[tuple[int, float, float]]:
        """Yield (field, least value, greatest value) of a state that has no NaN."""

    def largest(self, state: State) -> State:
        """Return a state in which each unknown has the largest size of its field."""

    def repeated(self, by_field: Array) -> State:
        """Return a state in which each unknown has the number of its field."""

    def sums(
        self, states: States, count: int, row: int, *sums: tuple[Number, Array]
    ) -> Sequence[Number]:
        """For each (start, weights), add the first `count` states, weighted, to the start."""

    def pack(self, y: Array, state: State) -> None:
        """Copy an array in the order of the system's `Layout` into a state."""

    def unpack(self, state: State, y: Array) -> None: ...


class Operator(Protocol):
    """The system ``M y' = f(t, y)``, with its latest Jacobian J and the factors made from that.

    A solve may err as far as its `accuracy` allows. One that fails leaves the kernel that it is in,
    with an `Outcome` that says so.
    """

    def evaluate(self, t: float, y: State, out: State) -> None:
        """Put f in `out`."""

    def rate(self, t: float, y: State, out: State) -> None:
        """Put y' in `out`. For an algebraic unknown, 0 or any value of its own size will do."""

    def linearize(self, t: float, y: State, dt: float, dfdt: State | None) -> None:
        """Take J; and unless `dfdt` is None, df/dt for a step of `dt`."""

    def multiply(self, x: State, out: State, by_size: bool = False) -> None:
        """Put J x in `out`; or `by_size`, the sizes of J's entries times `x`."""

    def times_mass(self, row: int, values: Number) -> Number:
        """Return M times the values of a row."""

    def factor(self, shift: float) -> Truth:
        """Factor ``shift*M - J``. Return whether that is beyond this operator's solver."""

    def solve(self, b: State, accuracy: Accuracy) -> Iterator[int]:
        """Overwrite `b` with the solution of the factored system.

        This loops over the rows as they become ready, so that more can be done with each while it
        is at hand.
        """

    def solve_with_rhs(
        self, t: float, y: State, b: State, accuracy: Accuracy, earlier: EarlierSolves | None = None
    ) -> Iterator[int]:
        """Solve for `b` plus f(t, y). `y` may be overwritten from the first row on."""

    # The rest is for a system with a storage, ``S(t, y)' = f(t, y)``.

    def stored(self, t: float, y: State, change: State | None, out: State) -> None:
        """Put S in `out`; or given a `change` of y, put S + S' change there."""

    def linearize_stage(self, t: float, y: State, shift: float, stage: Stage) -> None:
        """Fill in a stage, and take the Jacobian of its equations as J, to factor with no shift."""


class Backend(Protocol):
    """Makes the parts of a method for a system, and runs what is made of them."""

    is_compiled: bool

    @property
    def space(self) -> Space: ...

    def operator(self, system: SystemView, solves: bool = True) -> Operator:
        """Return the operator of the system or of a part. Unless it `solves`, it only evaluates."""

    def state(self, y: Array) -> State:
        """Return a new state with these values. Rows that are equal may share their memory."""

    def bound(self, kernel: Kernel[..., R], *leading: object) -> Callable[..., R]:
        """Return a kernel as a function of its other arguments, for Python to call."""


def new_counts() -> Indices:
    return np.zeros(len(KINDS_OF_WORK), np.int64)


class RunContext(NamedTuple):
    """The state that a run adds to the equations."""

    origin: float  # a stepper's times count from here, so a step can be below round-off in t
    # The first and the last time at which the equations may be evaluated. It keeps a stage time,
    # which can miss a breakpoint by round-off, on its own side of a jump.
    window: Window
    counts: Indices  # one for each kind of work

    def clamped(self, t: float) -> float:
        """Return the problem's time for a stepper's time `t`, moved into the window."""
        return np.minimum(np.maximum(self.origin + t, self.window[0]), self.window[1])

    def note(self, kind: int, count: int = 1) -> None:
        self.counts[kind] += count
