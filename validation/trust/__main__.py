"""Check that error bars, and errors on request, hold."""

import sys
import warnings

import gg_mol as gg
from validation import pages
from validation.trust import bars, requests


def main() -> int:
    """Return 1 if a promise is broken."""
    options = pages.arguments(__doc__, "trust")
    warnings.simplefilter("error", gg.AccuracyWarning)
    # All methods and all seeds take ten minutes, so they run only for the docs.
    adaptive = [name for name, method in gg.methods().items() if method.is_adaptive]
    results = {
        ("studies.md", "error bars"): bars.measure(
            bars.SEEDS[: None if options.update_docs else 525]
        ),
        ("methods.md", "requests"): requests.measure(
            adaptive if options.update_docs else ["rodas5p"]
        ),
    }
    pages.write(options.out, {name: table for (_, name), (table, _) in results.items()})
    for (page, name), (table, holds) in results.items():
        if options.update_docs:
            pages.fill(page, {name: table})
        print(f"The {name} {'hold' if holds else 'DO NOT hold'}.")
    return 0 if all(holds for _, holds in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
