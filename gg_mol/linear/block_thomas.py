from gg_mol.linear.line.elimination import ThomasFactors as CellFactors  # FORWARD
