from gg_mol.description.mesh import Axis as Axis  # FORWARD
from gg_mol.description.mesh import axes_of as axes_of  # FORWARD
from gg_mol.description.mesh import centres_of as centres_of  # FORWARD
