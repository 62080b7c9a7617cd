from gg_mol.linear.grid.gmres import Gmres as Gmres  # FORWARD
