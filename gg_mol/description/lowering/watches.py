from gg_mol.description.lowering.switching import SwitchingFunctions as Watch  # FORWARD
from gg_mol.description.lowering.switching import switching_functions as watch_of  # FORWARD
from gg_mol.description.lowering.switching import name_linear_parts as with_named_parts  # FORWARD
