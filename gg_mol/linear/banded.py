from gg_mol.linear.arrays.lu import bandwidths as bandwidths  # FORWARD
from gg_mol.linear.arrays.lu import folded_order as folded_order  # FORWARD
from gg_mol.linear.arrays.lu import reordered as reordered  # FORWARD
from gg_mol.linear.arrays.lu import suits_band_solver as suits_band_solver  # FORWARD
from gg_mol.linear.arrays.lu import to_band as to_band  # FORWARD
