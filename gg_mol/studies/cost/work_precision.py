from gg_mol.studies.costs import WorkPrecision as WorkPrecision  # FORWARD
