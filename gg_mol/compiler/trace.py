from gg_mol.compiler.values import strict_rounding as as_typed  # FORWARD
