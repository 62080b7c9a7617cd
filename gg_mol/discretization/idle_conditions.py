from gg_mol.discretization.diagnostics.well_posedness import refuse_ineffective_conditions as refuse_idle_conditions  # FORWARD
