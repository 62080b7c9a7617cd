"""Files in and out: case files, measured tables, NetCDF and CSV."""
