from gg_mol.linear.arrays.spectra import Constraints as Constraints  # FORWARD
from gg_mol.linear.arrays.spectra import constraints_of as constraints_of  # FORWARD
