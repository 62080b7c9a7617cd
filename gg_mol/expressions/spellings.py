from gg_mol.expressions.parser import normalize_names as respelt  # FORWARD
