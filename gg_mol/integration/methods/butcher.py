from gg_mol.integration.methods.tableaux import ButcherTableau as ButcherTableau  # FORWARD
