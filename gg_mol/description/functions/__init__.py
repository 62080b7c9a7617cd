"""Given functions: profiles of x with their cell averages, and series in t."""
