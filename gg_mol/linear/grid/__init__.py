"""The compiled iterative solver for the stencils of a grid: GMRES with geometric multigrid."""
