from gg_mol.description.mesh import Domain as Domain  # FORWARD
from gg_mol.description.mesh import Grid as Grid  # FORWARD
from gg_mol.description.mesh import is_same as is_same  # FORWARD
from gg_mol.description.mesh import place_of_cell as place_of_cell  # FORWARD
from gg_mol.description.mesh import size_of as size_of  # FORWARD
