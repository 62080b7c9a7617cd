"""Lowering: a problem, read once into the frozen form that all later stages use."""
