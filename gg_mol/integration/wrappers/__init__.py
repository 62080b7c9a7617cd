"""The solvers of SciPy and SUNDIALS, behind the stepper contract."""
