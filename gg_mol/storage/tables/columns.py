from gg_mol.storage.measured_tables import from_table as from_table  # FORWARD
from gg_mol.storage.measured_tables import read_times as read_times  # FORWARD
