from gg_mol.integration.methods.published import IMEX_EULER as EULER  # FORWARD
