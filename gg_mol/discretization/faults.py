from gg_mol.discretization.diagnostics.resolution import large_peclet_number as unresolved_drift  # FORWARD
from gg_mol.discretization.diagnostics.well_posedness import failure_cause as fault  # FORWARD
