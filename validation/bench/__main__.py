"""Time gg_mol against its peers. Takes about 40 minutes, on an otherwise idle machine."""

import os
import shutil

from validation import pages
from validation.bench import (
    costs,
    coupled,
    doses,
    fitting,
    fronts,
    outlines,
    races,
    release,
    schemes,
    strains,
    whole,
)
from validation.bench.plane import races as plane

PARTS = {
    "fronts": fronts.race,
    "thinner fronts": fronts.thinner,
    "flame and small solves": fronts.others,
    "whole": whole.race,
    "adaptive": races.adaptive,
    "fixed": races.fixed,
    "release": release.race,
    "wrapped": races.wrapped,
    "losses": races.losses,
    "frameworks": races.other_frameworks,
    "scaling": costs.scaling,
    "subnormals": costs.subnormals,
    "first solve": costs.first_solve,
    "strains": strains.strains,
    "sweep": costs.sweep,
    "doses": doses.race,
    "fit": fitting.race,
    "typed": schemes.typed,
    "limited": schemes.limited,
    "lumped": coupled.lumped,
    "steady": coupled.steady,
    "plane": plane.adaptive,
    "plane frameworks": plane.other_frameworks,
    "outlines": outlines.race,
    "plane scaling": plane.scaling,
}


def main() -> None:
    """Run the parts, and write the tables and the plot."""
    options = pages.arguments(__doc__, "bench", parts=[*PARTS, "plot"])
    blocks, plot = {"hardware": pages.hardware("numba")}, options.out / "benchmark.png"
    cores = os.sched_getaffinity(0)  # only the sweep may use a second
    for name in options.parts:
        print(f"Timing: {name}", flush=True)
        os.sched_setaffinity(0, cores if name == "sweep" else {min(cores)})
        if name == "plot":
            races.draw_work_precision(plot)
        else:
            blocks[name] = PARTS[name]()
    pages.write(options.out, blocks)
    if options.update_docs:
        blocks.pop("release", None)  # the manual describes the present version alone
        pages.fill("numerics/performance.md", blocks)
        if "plot" in options.parts:
            shutil.copy(plot, pages.DOCS / "images")


if __name__ == "__main__":
    main()
