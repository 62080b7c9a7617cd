from gg_mol.systems.operators import ITERATIONS as ITERATIONS  # FORWARD
from gg_mol.systems.operators import RunContext as RunContext  # FORWARD
from gg_mol.systems.operators import FACTORIZATIONS as FACTORIZATIONS  # FORWARD
from gg_mol.systems.operators import JACOBIANS as JACOBIANS  # FORWARD
from gg_mol.systems.operators import RHS as RHS  # FORWARD
from gg_mol.systems.operators import new_counts as new_counts  # FORWARD
