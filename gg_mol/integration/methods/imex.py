from gg_mol.integration.methods.tableaux import IMEXTableau as IMEXTableau  # FORWARD
