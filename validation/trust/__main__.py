"""Check that estimates, error bars, errors on request, and the warnings hold."""

import sys
import warnings

import gg_mol as gg
from validation import pages
from validation.trust import bars, features, requests, whole


def main() -> int:
    """Return 1 if a promise is broken."""
    options = pages.arguments(
        __doc__,
        "trust",
        parts=[
            "error bars",
            "requests",
            "narrow features",
            "whole errors",
            "thin fronts",
            "coarse meshes",
        ],
    )
    warnings.simplefilter("error", gg.AccuracyWarning)
    # All methods and all seeds take long, so they run only for the docs.
    seeds = bars.SEEDS[: None if options.update_docs else 525]
    stiff = [n for n, m in gg.methods().items() if m.is_adaptive and m.stability != "explicit"]
    drawn = whole.SEEDS[-40 if options.brief else 0 :]
    thin = whole.THIN_SEEDS[: 3 if options.brief else None]
    parts = {
        ("numerics/domains.md", "whole errors"): lambda: whole.requests(drawn),
        ("numerics/domains.md", "thin fronts"): lambda: whole.requests(thin),
        ("numerics/automatic.md", "coarse meshes"): lambda: whole.coarse_meshes(drawn),
        ("numerics/errors.md", "error bars"): lambda: bars.measure(seeds),
        ("numerics/automatic.md", "narrow features"): lambda: features.measure(features.SEEDS),
        ("numerics/errors.md", "requests"): lambda: requests.measure(
            stiff if options.update_docs else ["rodas5p"]
        ),
    }
    results = {key: measure() for key, measure in parts.items() if key[1] in options.parts}
    pages.write(options.out, {name: table for (_, name), (table, _) in results.items()})
    for (page, name), (table, holds) in results.items():
        if options.update_docs:
            pages.fill(page, {name: table})
        print(f"The {name} {'hold' if holds else 'DO NOT hold'}.")
    return 0 if all(holds for _, holds in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
