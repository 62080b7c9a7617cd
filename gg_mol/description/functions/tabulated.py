from gg_mol.description.functions.series import misplaced as misplaced  # FORWARD
