from gg_mol.integration.stepping.batch import Range as Range  # FORWARD
