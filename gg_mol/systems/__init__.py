"""Systems of ODEs, and what a time integrator may ask of one."""
