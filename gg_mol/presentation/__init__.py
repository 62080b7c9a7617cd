"""Present: tables, plots, reports and files."""
