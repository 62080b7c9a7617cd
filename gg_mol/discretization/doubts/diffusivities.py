from gg_mol.discretization.diagnostics.resolution import blocked_fronts as blocked_fronts  # FORWARD
from gg_mol.discretization.diagnostics.resolution import skipped_peaks as skipped_peaks  # FORWARD
