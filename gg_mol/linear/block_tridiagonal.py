from gg_mol.linear.line.elimination import Elimination as Elimination  # FORWARD
from gg_mol.linear.line.elimination import Factors as Factors  # FORWARD
from gg_mol.linear.line.elimination import Substitution as Substitution  # FORWARD
from gg_mol.linear.line.elimination import factor as factor  # FORWARD
from gg_mol.linear.line.matrices import multiply as multiply  # FORWARD
