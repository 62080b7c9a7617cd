from gg_mol.discretization.mean_constraint import MeanConstraint as Levels  # FORWARD
from gg_mol.discretization.mean_constraint import floating_fields as floating  # FORWARD
