from gg_mol.linear.grid.multigrid import MAX_CONDITION as MOST_LOOSENESS  # FORWARD
from gg_mol.linear.grid.multigrid import Multigrid as Multigrid  # FORWARD
