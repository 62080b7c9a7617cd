"""First guesses for the solves of a step, each from those before it.

The stages of a Rosenbrock step are all but linearly dependent, in a way that changes slowly from
step to step. So the best blend of the earlier stages in one step is a guess for the next. It spares
about two in five iterations.
"""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.arguments import Unrolled
from gg_mol.compiler.flow import Variable
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.compiler.operands import Number
from gg_mol.compiler.values import across
from gg_mol.linear.orderings.strips import Strips

if TYPE_CHECKING:
    from gg_mol.systems.operators import State, States

_ROUND_OFF = 1e-13  # of a sum of squares


@Kernel
def learn(strips: Strips, stages: States, count: Unrolled, weights: State, blends: Array) -> None:
    """Fill row i of `blends` with the least-squares fit of stage i by those before it.

    Each stage may err by 1 in the norm of the `weights`. The fit allows for that noise.
    """
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    running: Variable = Variable(Row([0.0] * len(pairs)), strips.width)
    for line, place in strips.places():
        row = strips.row(line, place)
        weighed = [cast(Row, weights[row] * stages[i][row]) for i in range(count)]
        found = Row(sum(weighed[i] * weighed[j]) for i, j in pairs)
        running.value += np.where(strips.has_cell(place), found, 0.0)
    products = {pair: across(np.add, sums) for pair, sums in zip(pairs, running.value, strict=True)}

    # Gram and Schmidt's process: each remainder is the blend of stages that is new in one of them.
    remainders: list[tuple[list[Number], Number]] = []
    for i in range(count):
        blend: list[Number] = [0] * i
        square: Number = products[i, i] * (1 + _ROUND_OFF) + strips.size
        for earlier, its_square in remainders:
            shared = sum(part * products[j, i] for j, part in enumerate(earlier))
            square = square - shared * shared / its_square
            for j, part in enumerate(earlier):
                blend[j] = blend[j] + shared / its_square * part
        remainders.append(([*(-part for part in blend), 1], square))
        for j, part in enumerate(blend):
            blends[i][j] = np.where(np.abs(part) < np.inf, part, 0.0)
