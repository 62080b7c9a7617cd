from gg_mol.linear.grid.gmres import fit_stage_guesses as learn  # FORWARD
