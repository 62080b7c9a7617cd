from gg_mol.linear.line.matrices import Pairing as Pairing  # FORWARD
from gg_mol.linear.line.matrices import paired as paired  # FORWARD
