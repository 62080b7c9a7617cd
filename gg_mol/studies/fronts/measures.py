from gg_mol.studies.front_measures import GAP_THRESHOLD as GAP_THRESHOLD  # FORWARD
from gg_mol.studies.front_measures import is_invasion as is_invasion  # FORWARD
