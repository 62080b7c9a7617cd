from gg_mol.integration.methods.rosenbrock import RosenbrockTableau as RosenbrockTableau  # FORWARD
