from gg_mol.linear.line.matrices import Pattern as Pattern  # FORWARD
from gg_mol.linear.block_algebra import Sparse as Sparse  # FORWARD
from gg_mol.linear.line.matrices import Tridiagonal as Tridiagonal  # FORWARD
from gg_mol.linear.line.matrices import UPPER as UPPER  # FORWARD
