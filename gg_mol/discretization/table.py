from gg_mol.discretization.tables import AxisTable as Table  # FORWARD
from gg_mol.discretization.tables import Entries as Entries  # FORWARD
