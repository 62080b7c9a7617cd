from gg_mol.results.solution import HISTORY_ROWS as ROOM  # FORWARD
from gg_mol.results.solution import History as History  # FORWARD
from gg_mol.results.solution import history_frame as as_frame  # FORWARD
