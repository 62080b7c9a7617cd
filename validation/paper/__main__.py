"""Regenerate the paper's figures and table, check its claims, and compare with the docs."""

import shutil
import sys
import warnings

import gg_mol as gg
from validation import pages
from validation.paper import figures, questions
from validation.paper.claims import CLAIMS, verdict
from validation.paper.experiments import FIGURES
from validation.paper.lab import converged, papers

PAGE = "tumour/paper-claims.md"
_IN_DOCS = ("finalconfig1", "perconfig3", "hom01")


def verdicts_in(table: str) -> dict[str, str]:
    """Read the verdict of each claim from the Markdown table."""
    rows = [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
    return {row[0]: row[-1] for row in rows}


def differences(found: str, documented: str) -> list[str]:
    """Describe each claim whose verdict is not the same in two tables."""
    new, old = verdicts_in(found), verdicts_in(documented)
    return [
        f"{claim}: now '{new.get(claim)}', documented as '{old.get(claim)}'"
        for claim in new | old
        if new.get(claim) != old.get(claim)
    ]


def main() -> int:
    """Return 1 if a verdict differs from the documented one."""
    options = pages.arguments(__doc__, "paper")
    # The paper's step undershoots at large d, which one claim reports. Any other warning, such as
    # a front at a wall, would spoil a measure.
    warnings.simplefilter("error", gg.AccuracyWarning)
    warnings.filterwarnings("ignore", r".*field 'u'.*dt smaller", gg.AccuracyWarning)
    # Its cells are too few at r = 10. Each verdict measures that, on 8 and 16 times as many.
    warnings.filterwarnings("ignore", "the mesh is too coarse", gg.AccuracyWarning)
    coarse, fine, check = papers(), converged(), converged(1600)
    rows = []
    for claim in CLAIMS:
        shown, holds = zip(*(claim.check(lab) for lab in (coarse, fine, check)), strict=True)
        rows.append([claim.text, f"`{claim.source}`", *shown[:2], verdict(*holds)])
        print(".", end="", flush=True)
    for label, spec in FIGURES.items():
        figures.draw(spec, coarse, fine, options.out / f"{label}.png")
    labs = {
        "200 cells, arithmetic": coarse,
        "200 cells, harmonic": papers("harmonic"),
        "3200 cells, arithmetic": converged(mean="arithmetic"),
        "3200 cells, harmonic": fine,
        "1600 cells, harmonic": check,
    }
    blocks = {
        "claims": pages.table(
            ["Claim", "Where", "The paper's scheme", "Converged", "Verdict"], rows
        ),
        "thresholds": questions.thresholds(fine),
        "homogenisation": questions.homogenisation(labs),
        "orders": questions.orders(),
        "harmonic": questions.harmonic_tumour(),
    }
    print("\n")
    pages.write(options.out, blocks)
    if options.update_docs:
        pages.fill(PAGE, blocks)
        for label in _IN_DOCS:
            shutil.copy(options.out / f"{label}.png", pages.DOCS / "images")
    changed = differences(blocks["claims"], pages.block(PAGE, "claims"))
    print("\n".join(changed) or f"All {len(CLAIMS)} verdicts are as documented.")
    print(f"Figures and tables are in {options.out}")
    return 1 if changed else 0


if __name__ == "__main__":
    sys.exit(main())
