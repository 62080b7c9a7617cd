from gg_mol.studies.space_errors import restrict as restrict  # FORWARD
