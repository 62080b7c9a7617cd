"""Orders of convergence, and error bars."""
