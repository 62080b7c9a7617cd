from gg_mol.discretization.diagnostics.resolution import unresolved_conditions as unresolved_conditions  # FORWARD
from gg_mol.discretization.diagnostics.resolution import unresolved_terms as unresolved_terms  # FORWARD
