"""Error against work, and rankings of methods."""
