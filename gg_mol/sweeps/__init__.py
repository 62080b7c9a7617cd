"""Sweep: many runs of one problem, in this process or on others, with a store."""
