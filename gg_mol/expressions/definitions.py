from gg_mol.expressions.text import Definitions as Definitions  # FORWARD
