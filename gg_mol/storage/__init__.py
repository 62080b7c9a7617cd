"""Store: solutions and datasets as NetCDF files."""
