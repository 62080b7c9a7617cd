from gg_mol.linear.arrays.bordered import Bordered as Bordered  # FORWARD
from gg_mol.linear.arrays.bordered import Matrix as Matrix  # FORWARD
from gg_mol.linear.arrays.bordered import between as between  # FORWARD
from gg_mol.linear.arrays.bordered import factorize as factorize  # FORWARD
from gg_mol.linear.arrays.bordered import numbers_of as numbers_of  # FORWARD
