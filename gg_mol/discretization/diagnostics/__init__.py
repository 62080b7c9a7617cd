"""Checks of a discretized problem: whether it is well posed, and whether the mesh resolves it."""
