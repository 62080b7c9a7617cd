"""Runs on finer meshes and with tighter steps, compared until they show their error; `solve`."""
