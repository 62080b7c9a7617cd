"""Speed against other solvers. Run it with ``make bench``."""
