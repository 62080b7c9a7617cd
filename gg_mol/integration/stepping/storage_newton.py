from gg_mol.integration.stepping.newton import state_with_amounts as holding  # FORWARD
