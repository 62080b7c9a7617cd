from gg_mol.linear.arrays.spectra import modes_of as modes_of  # FORWARD
