"""Present: tables, plots and reports."""
