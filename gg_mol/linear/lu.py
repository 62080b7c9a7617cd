from gg_mol.linear.arrays.lu import factorize as factorize  # FORWARD
from gg_mol.linear.arrays.lu import factorize_equations as factorize_equations  # FORWARD
