from gg_mol.linear.arrays.cholmod import Cholesky as Cholesky  # FORWARD
