"""PETSc's TS with multigrid. Run as a module, in a Python that has petsc4py and Numba.

It is given a file with the medium and the start. It then reads a tuning and an rtol a line, and
answers with the file that holds the last state.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import sparse

from validation.bench.plane import by_hand
from validation.bench.plane.by_hand import Array

# Geometric multigrid beat GAMG and BoomerAMG tenfold here, and BDF beat the Rosenbrock methods.
_OPTIONS = (
    "-ts_type bdf -ts_max_snes_failures -1 -snes_type ksponly -ksp_rtol 1e-2 "
    "-snes_lag_preconditioner 10 -snes_lag_preconditioner_persists true "
    "-pc_type fieldsplit -pc_fieldsplit_type multiplicative -fieldsplit_u_pc_type jacobi "
    "-fieldsplit_v_pc_type sor -fieldsplit_w_pc_mg_galerkin both "
    "-fieldsplit_w_mg_levels_ksp_type richardson -fieldsplit_w_mg_levels_pc_type sor "
    "-fieldsplit_w_mg_levels_ksp_max_it 1"
)
TUNINGS = {f"BDF{order} and multigrid": f"{_OPTIONS} -ts_bdf_order {order}" for order in (4, 5)}


def _interpolation(cells: int) -> sparse.csr_array:
    """Return the bilinear one from a grid of half as many cells."""
    fine = np.arange(cells)
    other = np.clip(fine // 2 + 2 * (fine % 2) - 1, 0, cells // 2 - 1)
    line = sparse.csr_array(
        (np.repeat([0.75, 0.25], cells), (np.tile(fine, 2), np.r_[fine // 2, other]))
    )
    return sparse.kron(line, line, "csr")


def solver(medium: Array, start: Array) -> Callable[[str, float], Array]:
    """Return a function of a tuning and rtol, which gives the last state."""
    from petsc4py import PETSc

    def as_petsc(rows: sparse.csr_array) -> PETSc.Mat:
        arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJWithArrays(rows.shape, arrays)

    faces, size = by_hand.conductances(medium), medium.size
    matrix = by_hand.Matrix(start, faces)
    shared = as_petsc(matrix.rows)
    grids = [as_petsc(_interpolation(2**k)) for k in range(4, len(medium).bit_length())]
    fields = [(f, PETSc.IS().createStride(size, "uvw".index(f) * size, 1)) for f in "vwu"]

    def residual(ts: PETSc.TS, t: float, y: PETSc.Vec, slope: PETSc.Vec, out: PETSc.Vec) -> None:
        by_hand.rates(y.array_r, *faces, out.array)
        out.aypx(-1, slope)

    def jacobian(
        ts: PETSc.TS, t: float, y: PETSc.Vec, _: PETSc.Vec, shift: float, *__: object
    ) -> None:
        matrix.fill(y.array_r, shift)
        shared.assemble()

    def run(tuning: str, rtol: float) -> Array:
        PETSc.Options().insertString(TUNINGS[tuning])
        ts, state = PETSc.TS().create(), PETSc.Vec().createWithArray(start.copy())
        ts.setIFunction(residual, state.duplicate())
        ts.setIJacobian(jacobian, shared)
        ts.setTimeStep(1e-4)
        ts.setMaxTime(by_hand.END)
        ts.setMaxSteps(20_000)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setTolerances(rtol, by_hand.ATOL_PER_RTOL * rtol)
        (split := ts.getSNES().getKSP().getPC()).setType("fieldsplit")
        split.setFieldSplitIS(*fields)
        ts.setFromOptions()
        (acid := split.getFieldSplitSubKSP()[1].getPC()).setType("mg")
        acid.setMGLevels(len(grids) + 1)
        for level, grid in enumerate(grids, 1):
            acid.setMGInterpolation(level, grid)
        ts.solve(state)
        return state.array if ts.getConvergedReason() == 1 else np.nan * start

    return run


def main() -> None:
    """Serve the runs."""
    given = np.load(path := Path(sys.argv[1]))
    run = solver(given["medium"], given["start"])
    for line in sys.stdin:
        tuning, rtol = line.split(";")
        np.save(answer := path.with_name("last.npy"), run(tuning, float(rtol)))
        print(answer, flush=True)


if __name__ == "__main__":
    main()
