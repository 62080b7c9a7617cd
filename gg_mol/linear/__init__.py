"""Linear solvers. Those of a `line` and of a `grid` are compiled; those of `arrays` take SciPy's.

The compiled ones use `block_algebra`, with the cells in one of the `orderings`. When one of them
gives up, the step is taken again with `arrays`.
"""
