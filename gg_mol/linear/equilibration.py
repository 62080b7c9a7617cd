from gg_mol.linear.arrays.lu import balancing_units as balancing_units  # FORWARD
from gg_mol.linear.arrays.lu import scaled as scaled  # FORWARD
