from gg_mol.discretization.diagnostics.well_posedness import ill_posedness as ill_posedness  # FORWARD
from gg_mol.discretization.diagnostics.well_posedness import may_diffuse_backwards as may_diffuse_backwards  # FORWARD
