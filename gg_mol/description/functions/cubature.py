from gg_mol.description.functions.quadrature import LOBATTO as LOBATTO  # FORWARD
from gg_mol.description.functions.quadrature import SIMPSON as SIMPSON  # FORWARD
from gg_mol.description.functions.quadrature import TOLERANCE as TOLERANCE  # FORWARD
from gg_mol.description.functions.quadrature import nodes_in as nodes_in  # FORWARD
