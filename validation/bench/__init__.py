"""Speed against other solvers. Run it with ``make bench``."""

import os

# One core for everyone. This must come before NumPy is first imported.
for _library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"
