from gg_mol.description.problem import ForAllParameters as ForAllParameters  # FORWARD
